-- The count of our own bytes, since Redis's figure includes other applications'. A member of SIZES is 'job:ID' or
-- 'batch:ID'. Its score outlives the record, which Redis expires by itself.
local OVERHEAD = 2500 -- bytes: a record's small fields, and its entries in the lists
local LARGE_FIELDS = { 'request', 'warm_start', 'result', 'kept_result', 'summary', 'trajectory', 'members' }

local function weigh(member)
  local size = OVERHEAD * call('EXISTS', 'cmo:' .. member)
  for _, field in ipairs(size > 0 and LARGE_FIELDS or {}) do size = size + call('HSTRLEN', 'cmo:' .. member, field) end
  local growth = size - (call('ZSCORE', SIZES, member) or 0)
  if growth == 0 then return end
  call('HINCRBY', STATS, 'bytes', growth)
  if size > 0 then call('ZADD', SIZES, size, member) else call('ZREM', SIZES, member) end
end

local function remove(member)
  call('UNLINK', 'cmo:' .. member)
  weigh(member)
end

local function free_bytes()
  local used, reserved = unpack(call('HMGET', STATS, 'bytes', 'reserved'))
  return args.room - (used or 0) - (reserved or 0)
end

local function has_room_for_trajectory(job, trajectory)
  local replaced = call('HSTRLEN', 'cmo:job:' .. job.id, 'trajectory')
  return #trajectory <= job.reserved + math.max(free_bytes() + replaced, 0)
end

-- Weighs a page of the records, and a page of those that were counted. That takes in what an earlier release wrote or
-- deleted, and batches that have expired. Returns whether the records have all been seen since the store was first met.
local function recount(count)
  local cursor, rank = unpack(call('HMGET', STATS, 'recount_cursor', 'recount_rank'))
  local next_cursor, keys = unpack(call('SCAN', cursor or 0, 'MATCH', 'cmo:[jb]*', 'COUNT', count))
  for _, name in ipairs(keys) do
    if string.find(name, '^cmo:job:') or string.find(name, '^cmo:batch:') then weigh(string.sub(name, 5)) end
  end
  rank = tonumber(rank) or 0
  local members = call('ZRANGE', SIZES, rank, rank + count - 1)
  for _, member in ipairs(members) do
    if call('EXISTS', 'cmo:' .. member) == 0 then weigh(member) end
  end
  call('HSET', STATS, 'recount_cursor', next_cursor, 'recount_rank', #members < count and 0 or rank + count)
  if next_cursor == '0' then call('HSET', STATS, 'counted', 1) end
  return next_cursor == '0'
end

function transitions.count_first() return call('HGET', STATS, 'counted') or recount(1000) end
