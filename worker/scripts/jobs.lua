-- The changes of a job's state, of which the transitions are made.
local FINAL = { finished = true, failed = true, cancelled = true }

local function key(id) return 'cmo:job:' .. id end
local function index(owner, status) return 'cmo:index:' .. owner .. ':' .. status end
local function due(deadlines) return call('ZRANGE', deadlines, '-inf', now, 'BYSCORE', 'LIMIT', 0, 2000) end

local function load(id)
  local f = call('HMGET', key(id), 'status', 'owner', 'sequence', 'token', 'cancel', 'batch', 'reserved',
    'created_at', 'started_at', 'ended_at', 'deadline')
  if not f[1] then return nil end
  return { id = id, status = f[1], owner = f[2], sequence = f[3], token = f[4], cancel = f[5], batch = f[6],
    reserved = tonumber(f[7]) or 0, created_at = f[8], started_at = f[9], ended_at = f[10], deadline = tonumber(f[11]) }
end

local function load_owned(id)
  local job = load(id)
  if job and job.owner == args.owner then return job end
end

-- RQ's own record is the same for all jobs. Its binary part is the call's last payload.
local function tell_rq(id) call('HSET', 'rq:job:' .. id, 'data', ARGV[#ARGV], unpack(args.rq_fields)) end

-- Owners take turns. The queue is a series of rounds with at most one job of each owner, in order of arrival;
-- a job's score in TURNS is its round, plus its sequence number as a fraction.
local function enqueue(id, owner, sequence)
  local round = math.floor(call('ZRANGE', TURNS, 0, 0, 'WITHSCORES')[2] or 0)
  local previous = call('ZRANGE', index(owner, 'queued'), -1, -1)[1]
  local previous_turn = previous and call('ZSCORE', TURNS, previous)
  if previous_turn then round = math.floor(previous_turn) + 1 end
  local follower = call('ZRANGE', TURNS, round + 1, '+inf', 'BYSCORE', 'LIMIT', 0, 1)[1]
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

local function count_queued() return call('LLEN', QUEUE) + call('ZCARD', PREFETCHED) end

local function take(job)
  if call('ZREM', PREFETCHED, job.id) + call('LREM', IN_HAND, 0, job.id) == 0 then call('LREM', QUEUE, 0, job.id) end
  call('ZREM', TURNS, job.id)
  call('ZREM', DEADLINES, job.id)
  set_status(job, 'running')
  call('HSET', key(job.id), 'token', args.token, 'started_at', now, 'store_run', args.store_run)
  call('ZADD', LEASES, now + args.lease, job.id)
  job.started_at = now
end

-- The fence: only the worker that holds the current token may write to a running job. One that was taken for dead
-- clears that from the job's record, and carries on unless another has begun.
local function load_held()
  local job = load(args.id)
  if not job or job.status == 'running' and job.token == args.token then return job end
  local deaths = call('HGET', key(job.id), 'silent:' .. args.token)
  if not deaths then return nil end
  call('HDEL', key(job.id), 'silent:' .. args.token)
  call('HINCRBY', key(job.id), 'deaths', 0 - deaths)
  if job.status ~= 'queued' then return nil end
  take(job)
  return job
end

local function announce(member)
  if call('HGET', 'cmo:' .. member, 'webhook') then call('ZADD', DELIVERIES, 'NX', now, member) end
end

local function leave_queue(job)
  call('SREM', OPEN, job.id)
  call('ZREM', LEASES, job.id)
  call('ZREM', TURNS, job.id)
  call('ZREM', DEADLINES, job.id)
  if job.status == 'queued' and call('ZREM', PREFETCHED, job.id) == 0 then call('LREM', QUEUE, 0, job.id) end
  call('DEL', 'rq:job:' .. job.id)
  call('HINCRBY', STATS, 'reserved', 0 - job.reserved)
  if job.batch and call('HINCRBY', 'cmo:batch:' .. job.batch, 'open', -1) <= 0 then
    call('EXPIRE', 'cmo:batch:' .. job.batch, args.retention)
    announce('batch:' .. job.batch)
  end
  call('PUBLISH', EVENTS, 'ended ' .. job.id)
end

local function finish(job, status, outcome)
  leave_queue(job)
  set_status(job, status)
  call('HSET', key(job.id), 'ended_at', now)
  local kept = call('HMGET', key(job.id), 'kept_result', 'kept_summary')
  if kept[1] then call('HSET', key(job.id), 'result', kept[1], 'summary', kept[2]) end
  call('HDEL', key(job.id), 'token', 'warm_start', 'store_run', 'kept_result', 'kept_summary')
  weigh('job:' .. job.id)
  announce('job:' .. job.id)
  call('HINCRBY', STATS, 'ended:' .. status .. ':' .. (outcome or 'none'), 1)
  call('EXPIRE', key(job.id), args.retention)
  call('ZADD', EXPIRY, now + 1000 * args.retention, job.owner .. ':' .. status .. ':' .. job.id)
end

local function fail(job, reason)
  finish(job, 'failed')
  call('HSET', key(job.id), 'error', reason)
end

local function cancel_as_late(job)
  local has_begun = call('HGET', key(job.id), 'attempts') ~= '0'
  finish(job, 'cancelled')
  call('HSET', key(job.id), 'error', string.format('Its deadline of %g s passed while it waited for a worker%s.',
    (job.deadline - job.created_at) / 1000, has_begun and ' to take it up again' or ''))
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
  weigh('job:' .. job.id)
  if job.deadline then call('ZADD', DEADLINES, job.deadline, job.id) end
  call('LPUSH', QUEUE, job.id)
end

-- To the front of the queue, in their order.
local function end_prefetch(ids)
  for place = #ids, 1, -1 do
    local id = ids[place]
    if call('ZREM', PREFETCHED, id) == 1 and call('HGET', key(id), 'status') == 'queued' then call('LPUSH', QUEUE, id) end
  end
end

local function delete(job)
  if not FINAL[job.status] then leave_queue(job) end
  remove('job:' .. job.id)
  local batch = job.batch and 'cmo:batch:' .. job.batch
  if batch and call('EXISTS', batch) == 1 and call('HINCRBY', batch, 'kept', -1) == 0 then remove('batch:' .. job.batch) end
  call('ZREM', index(job.owner, 'all'), job.id)
  call('ZREM', index(job.owner, job.status), job.id)
  call('ZREM', EXPIRY, job.owner .. ':' .. job.status .. ':' .. job.id)
end
