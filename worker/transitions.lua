-- Every change of a job's state, each one atomic. ARGV[1] names the transition, ARGV[2] holds its JSON arguments,
-- and large payloads follow. docs/architecture.md lists the keys.
local QUEUE, IN_HAND = 'rq:queue:cmo', 'rq:queue:cmo:intermediate'
local LEASES, WORKERS, EXPIRY, STATS, EVENTS = 'cmo:leases', 'cmo:workers', 'cmo:expiry', 'cmo:stats', 'cmo:events'
local TURNS = 'cmo:turns'
local MOST_EXCUSED = 10
local FINAL = { finished = true, failed = true, cancelled = true }

local call, args = redis.call, cjson.decode(ARGV[2])
local clock = call('TIME') -- one clock for all machines
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function key(id) return 'cmo:job:' .. id end
local function index(owner, status) return 'cmo:index:' .. owner .. ':' .. status end

local function load(id)
  local f = call('HMGET', key(id), 'status', 'owner', 'sequence', 'token', 'cancel', 'batch', 'reserved',
    'created_at', 'started_at')
  if not f[1] then return nil end
  return { id = id, status = f[1], owner = f[2], sequence = f[3], token = f[4], cancel = f[5], batch = f[6],
    reserved = f[7], created_at = f[8], started_at = f[9] }
end

-- The fence: only the worker that holds the current token may write to a running job.
local function load_held()
  local job = load(args.id)
  if job and job.status == 'running' and job.token == args.token then return job end
end

local function load_owned()
  local job = load(args.id)
  if job and job.owner == args.owner then return job end
end

-- Owners take turns. The queue is a series of rounds with at most one job of each owner, in order of arrival;
-- a job's score in TURNS is its round, plus its sequence number as a fraction.
local function enqueue(id, owner, sequence)
  local round = math.floor(call('ZRANGE', TURNS, 0, 0, 'WITHSCORES')[2] or 0)
  local previous = call('ZRANGE', index(owner, 'queued'), -1, -1)[1]
  local previous_turn = previous and call('ZSCORE', TURNS, previous)
  if previous_turn then round = math.floor(previous_turn) + 1 end
  local follower = call('ZRANGEBYSCORE', TURNS, round + 1, '+inf', 'LIMIT', 0, 1)[1]
  call('ZADD', TURNS, round + sequence % 2 ^ 24 / 2 ^ 24, id)
  call('ZADD', index(owner, 'queued'), sequence, id)
  if not follower then
    call('RPUSH', QUEUE, id)
  elseif call('LINSERT', QUEUE, 'BEFORE', follower, id) < 1 then
    call('LPUSH', QUEUE, id) -- a worker has just taken the follower
  end
end

local function set_status(job, status)
  call('ZREM', index(job.owner, job.status), job.id)
  call('ZADD', index(job.owner, status), job.sequence, job.id)
  call('HSET', key(job.id), 'status', status)
  job.status = status
end

local function observe(name, milliseconds)
  call('HINCRBY', STATS, name .. ':sum', milliseconds)
  local bucket = '+Inf'
  for _, limit in ipairs(args.buckets) do
    if milliseconds <= limit then bucket = limit break end
  end
  call('HINCRBY', STATS, name .. ':' .. bucket, 1)
end

local function store_run() return string.match(call('INFO', 'server'), 'run_id:(%x+)') end

local function free_bytes()
  local info = call('INFO', 'memory')
  local limit, server_limit = args.store_bytes, tonumber(string.match(info, '\nmaxmemory:(%d+)') or 0)
  if server_limit > 0 then limit = math.min(limit, 0.8 * server_limit) end
  return limit - string.match(info, 'used_memory:(%d+)') - (call('HGET', STATS, 'reserved') or 0)
end

-- Each transition begins with a removal, which lets it go through even when the server is at its maxmemory.
local function leave_queue(job)
  call('ZREM', LEASES, job.id)
  call('ZREM', TURNS, job.id)
  if job.status == 'queued' then call('LREM', QUEUE, 0, job.id) end
  call('DEL', 'rq:job:' .. job.id)
  call('HINCRBY', STATS, 'reserved', '-' .. job.reserved)
  if job.batch and call('HINCRBY', 'cmo:batch:' .. job.batch, 'open', -1) <= 0 then
    call('EXPIRE', 'cmo:batch:' .. job.batch, args.retention)
  end
  call('PUBLISH', EVENTS, 'ended ' .. job.id)
end

local function finish(job, status, outcome)
  leave_queue(job)
  set_status(job, status)
  call('HSET', key(job.id), 'ended_at', now)
  call('HDEL', key(job.id), 'token', 'warm_start', 'store_run')
  call('HINCRBY', STATS, 'ended:' .. status .. ':' .. (outcome or 'none'), 1)
  call('EXPIRE', key(job.id), args.retention)
  call('ZADD', EXPIRY, now + 1000 * args.retention, job.owner .. ':' .. status .. ':' .. job.id)
end

local function fail(job, reason)
  finish(job, 'failed')
  call('HSET', key(job.id), 'error', reason)
end

-- `cause` is given when the attempt died, and counts against the job.
local function give_back(job, cause)
  call('ZREM', LEASES, job.id)
  if job.cancel then return finish(job, 'cancelled') end
  if cause and call('HINCRBY', key(job.id), 'deaths', 1) >= args.most_deaths then
    return fail(job, 'The job was given up after its worker died ' .. args.most_deaths .. ' times. Last, ' .. cause)
  end
  set_status(job, 'queued')
  call('HDEL', key(job.id), 'token', 'progress', 'trajectory', 'started_at')
  call('LPUSH', QUEUE, job.id)
end

local transitions = {}

function transitions.earlier()
  local earlier = call('HMGET', args.idempotency_key, 'fingerprint', 'target')
  if earlier[1] and call('EXISTS', earlier[2]) == 1 then
    return { earlier[1] == args.fingerprint and 'repeated' or 'conflict', earlier[2] }
  end
end

function transitions.submit()
  local earlier = args.idempotency_key and transitions.earlier()
  if earlier then return earlier end
  if args.bytes > args.store_bytes then return { 'too_large' } end
  local count = #args.jobs
  if call('ZCARD', index(args.owner, 'queued')) + count > args.most_queued_per_owner then return { 'owner_full' } end
  if call('LLEN', QUEUE) + count > args.most_queued then return { 'queue_full' } end
  if free_bytes() < args.bytes then return { 'store_full' } end
  call('SADD', 'rq:queues', QUEUE)
  for place, job in ipairs(args.jobs) do
    local sequence, at = call('HINCRBY', STATS, 'submitted', 1), 2 * place + 1
    call('HSET', key(job.id), 'format', args.format, 'owner', args.owner, 'sequence', sequence, 'status', 'queued',
      'created_at', now, 'attempts', 0, 'reserved', job.reserved, 'time_limit', job.time_limit, 'request', ARGV[at + 1])
    if ARGV[at + 2] ~= '' then call('HSET', key(job.id), 'warm_start', ARGV[at + 2]) end
    if args.batch then call('HSET', key(job.id), 'batch', args.batch) end
    call('HINCRBY', STATS, 'reserved', job.reserved)
    call('ZADD', index(args.owner, 'all'), sequence, job.id)
    call('HSET', 'rq:job:' .. job.id, 'data', ARGV[#ARGV], unpack(args.rq_fields))
    enqueue(job.id, args.owner, sequence)
  end
  local target = args.batch and 'cmo:batch:' .. args.batch or key(args.jobs[1].id)
  if args.batch then
    call('HSET', target, 'format', args.format, 'owner', args.owner, 'created_at', now, 'open', count, 'kept', count,
      'members', ARGV[3])
  end
  if args.idempotency_key then
    call('HSET', args.idempotency_key, 'fingerprint', args.fingerprint, 'target', target)
    call('EXPIRE', args.idempotency_key, math.max(args.retention, 86400))
  end
  return { 'accepted', target, now }
end

function transitions.claim()
  call('LREM', IN_HAND, 0, args.id)
  call('ZREM', TURNS, args.id)
  local job = load(args.id)
  if not job or job.status ~= 'queued' then return nil end
  if tonumber(call('HGET', key(job.id), 'format')) > args.format then
    fail(job, 'The job was stored by a newer release than its worker runs. Upgrade the workers, and post it again.')
    return nil
  end
  set_status(job, 'running')
  call('HSET', key(job.id), 'token', args.token, 'started_at', now, 'store_run', store_run())
  call('ZADD', LEASES, now + args.lease, job.id)
  local attempts = call('HINCRBY', key(job.id), 'attempts', 1)
  if attempts == 1 then observe('waiting', now - job.created_at) end
  return { attempts, math.floor(free_bytes()), unpack(call('HMGET', key(job.id), 'time_limit', 'request', 'warm_start')) }
end

function transitions.beat()
  local job = load_held()
  if not job then return 'lost' end
  call('ZREM', LEASES, job.id)
  call('ZADD', LEASES, now + args.lease, job.id)
  if ARGV[4] ~= '' then call('HSET', key(job.id), 'trajectory', ARGV[4]) end
  if ARGV[3] ~= '' then
    call('HSET', key(job.id), 'progress', ARGV[3])
    call('PUBLISH', EVENTS, 'progress ' .. job.id)
  end
  return job.cancel and 'cancel' or 'go_on'
end

function transitions.complete()
  local job = load_held()
  if not job then return 'lost' end
  if args.error and not job.cancel then
    fail(job, args.error)
  else
    finish(job, job.cancel and 'cancelled' or 'finished', args.outcome)
  end
  observe('solving', now - job.started_at)
  for place, field in ipairs({ 'result', 'trajectory', 'progress', 'summary' }) do
    if (ARGV[2 + place] or '') ~= '' then call('HSET', key(job.id), field, ARGV[2 + place]) end
  end
  return job.status
end

function transitions.give_back()
  local job = load_held()
  if not job then return 'lost' end
  give_back(job, args.cause)
  return job.status
end

function transitions.cancel()
  local job = load_owned()
  if not job then return nil end
  if job.status == 'queued' then finish(job, 'cancelled') end
  if job.status == 'running' then
    call('HDEL', key(job.id), 'cancel')
    call('HSET', key(job.id), 'cancel', 1)
  end
  return job.status
end

function transitions.delete()
  local job = load_owned()
  if not job then return nil end
  if not FINAL[job.status] then leave_queue(job) end
  call('UNLINK', key(job.id))
  local batch = job.batch and 'cmo:batch:' .. job.batch
  if batch and call('EXISTS', batch) == 1 and call('HINCRBY', batch, 'kept', -1) == 0 then call('UNLINK', batch) end
  call('ZREM', index(job.owner, 'all'), job.id)
  call('ZREM', index(job.owner, job.status), job.id)
  call('ZREM', EXPIRY, job.owner .. ':' .. job.status .. ':' .. job.id)
  return job.status
end

function transitions.be_present()
  call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
  if args.leaving then return call('ZREM', WORKERS, args.worker) end
  return call('ZADD', WORKERS, now + args.lease, args.worker)
end

function transitions.count()
  return { call('LLEN', QUEUE), call('ZCARD', LEASES), call('ZCOUNT', WORKERS, now, '+inf'), math.floor(free_bytes()) }
end

function transitions.sweep()
  local recovered = {}
  for _, id in ipairs(call('ZRANGEBYSCORE', LEASES, '-inf', now)) do
    call('ZREM', LEASES, id)
    local job = load(id)
    if job and job.status == 'running' then
      -- If the store went down too, that was hardly the job's doing, unless it keeps happening.
      local run, attempts = unpack(call('HMGET', key(id), 'store_run', 'attempts'))
      local is_excused = run ~= store_run() and tonumber(attempts) <= MOST_EXCUSED
      give_back(job, not is_excused and 'it stopped answering.' or nil)
      table.insert(recovered, id)
    end
  end
  -- Taken from the queue and not claimed: its worker may be dead. If not, one of the two claims simply fails.
  for _, id in ipairs(call('LRANGE', IN_HAND, 0, -1)) do
    call('LREM', IN_HAND, 0, id)
    if call('HGET', key(id), 'status') == 'queued' then call('LPUSH', QUEUE, id) end
  end
  for _, entry in ipairs(call('ZRANGEBYSCORE', EXPIRY, '-inf', now, 'LIMIT', 0, 2000)) do
    local owner, status, id = string.match(entry, '^(.-):(.-):(.*)$')
    call('ZREM', EXPIRY, entry)
    call('ZREM', index(owner, 'all'), id)
    call('ZREM', index(owner, status), id)
  end
  return recovered
end

return transitions[ARGV[1]]()
