#!lua flags=allow-oom,no-cluster
-- Redis does not roll back a script that fails, so nothing may fail after its first write. The line above has Redis
-- refuse the whole script on a replica, in a cluster or after a disk error, and never stop it for memory. The rest is
-- checked here.
local QUEUE, IN_HAND = 'rq:queue:cmo', 'rq:queue:cmo:intermediate'
local OPEN, LEASES, TURNS, EXPIRY = 'cmo:open', 'cmo:leases', 'cmo:turns', 'cmo:expiry'
local WORKERS, STATS, EVENTS, DELIVERIES = 'cmo:workers', 'cmo:stats', 'cmo:events', 'cmo:deliveries'
local SIZES, DEADLINES, PREFETCHED = 'cmo:sizes', 'cmo:deadlines', 'cmo:prefetched'
local call = redis.call

-- Whatever the scripts, RQ or the API send. Each is tried against the user's rights, and not run.
local COMMANDS = {
  { 'blmove', QUEUE, IN_HAND, 'LEFT', 'RIGHT', 1 }, { 'del', OPEN }, { 'exec' }, { 'exists', OPEN },
  { 'expire', OPEN, 1 }, { 'hdel', STATS, 0 }, { 'hget', STATS, 0 }, { 'hgetall', STATS }, { 'hincrby', STATS, 0, 0 },
  { 'hmget', STATS, 0 }, { 'hset', STATS, 0, 0 }, { 'hstrlen', STATS, 0 },
  { 'linsert', QUEUE, 'BEFORE', 0, 0 }, { 'llen', QUEUE }, { 'lpush', QUEUE, 0 }, { 'lrange', QUEUE, 0, 0 },
  { 'lrem', QUEUE, 0, 0 }, { 'multi' }, { 'persist', OPEN }, { 'publish', EVENTS, 0 }, { 'rpush', QUEUE, 0 },
  { 'sadd', OPEN, 0 }, { 'scan', 0 }, { 'scard', OPEN }, { 'smembers', OPEN }, { 'srem', OPEN, 0 },
  { 'subscribe', EVENTS }, { 'time' }, { 'type', OPEN }, { 'unlink', OPEN }, { 'zadd', TURNS, 0, 0 }, { 'zcard', TURNS },
  { 'zcount', TURNS, 0, 0 }, { 'zrange', TURNS, 0, 0 }, { 'zrem', TURNS, 0 }, { 'zremrangebyscore', TURNS, 0, 0 },
  { 'zscore', TURNS, 0 },
}
local KEY_FAMILIES = { 'cmo:job:', 'cmo:batch:', 'cmo:index:', 'cmo:idempotency:', 'rq:job:', 'rq:worker:', 'rq:queues' }
local TYPES = { [QUEUE] = 'list', [IN_HAND] = 'list', [OPEN] = 'set', [LEASES] = 'zset', [TURNS] = 'zset',
  [EXPIRY] = 'zset', [WORKERS] = 'zset', [DELIVERIES] = 'zset', [SIZES] = 'zset', [DEADLINES] = 'zset',
  [PREFETCHED] = 'zset', [STATS] = 'hash', ['rq:queues'] = 'set' }

local missing, may = {}, redis.acl_check_cmd
for _, command in ipairs(COMMANDS) do
  if not may(unpack(command)) then
    local on = command[2] == EVENTS and ' on the channel &' .. EVENTS or ''
    table.insert(missing, '+' .. command[1] .. on)
  end
end
for _, family in ipairs(KEY_FAMILIES) do
  if not may('hincrby', family, 0, 0) then table.insert(missing, 'the keys ~' .. family .. '*') end
end
if #missing > 0 then return redis.error_reply('NOPERM The Redis user lacks ' .. table.concat(missing, ', ')) end

for name, wanted in pairs(TYPES) do
  local found = call('TYPE', name).ok
  if found ~= wanted and found ~= 'none' then
    return redis.error_reply('WRONGTYPE The key ' .. name .. ' is a ' .. found .. ', where cmo keeps a ' .. wanted)
  end
end

-- ARGV[1] names the transition, ARGV[2] holds its JSON arguments, and large payloads follow. docs/architecture.md lists
-- the keys.
local transitions, args = {}, cjson.decode(ARGV[2])
local clock = call('TIME') -- one clock for all machines
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
