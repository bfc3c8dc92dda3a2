-- What clients and workers do to a job.
local CANCEL_LEASE = 2000 -- a living worker hands in a cancelled job, or renews its lease, well within this

function transitions.earlier()
  local earlier = call('HMGET', args.idempotency_key, 'fingerprint', 'target')
  if earlier[1] and call('EXISTS', earlier[2]) == 1 then
    return { earlier[1] == args.fingerprint and 'repeated' or 'conflict', earlier[2] }
  end
end

local function objection()
  local count = #args.jobs
  local needed = args.bytes + args.reserved + OVERHEAD * count
  if needed > args.capacity then return 'too_large' end
  if call('ZCARD', index(args.owner, 'queued')) + count > args.most_queued_per_owner then return 'owner_full' end
  if count_queued() + count > args.most_queued then return 'queue_full' end
  if needed > free_bytes() then return 'store_full' end
end

function transitions.submit()
  local earlier = args.idempotency_key and transitions.earlier()
  if earlier then return earlier end
  local refusal = objection()
  if refusal then return { refusal } end
  call('SADD', 'rq:queues', QUEUE)
  for place, job in ipairs(args.jobs) do
    local sequence, at = call('HINCRBY', STATS, 'submitted', 1), 2 * place + 1
    call('HSET', key(job.id), 'format', args.format, 'owner', args.owner, 'sequence', sequence, 'status', 'queued',
      'created_at', now, 'attempts', 0, 'reserved', job.reserved, 'time_limit', job.time_limit, 'request', ARGV[at + 1])
    if ARGV[at + 2] ~= '' then call('HSET', key(job.id), 'warm_start', ARGV[at + 2]) end
    if args.batch then call('HSET', key(job.id), 'batch', args.batch) end
    if #job.labels > 0 then call('HSET', key(job.id), unpack(job.labels)) end
    if job.deadline then
      call('HSET', key(job.id), 'deadline', now + job.deadline)
      call('ZADD', DEADLINES, now + job.deadline, job.id)
    end
    weigh('job:' .. job.id)
    call('HINCRBY', STATS, 'reserved', job.reserved)
    call('ZADD', index(args.owner, 'all'), sequence, job.id)
    call('SADD', OPEN, job.id)
    tell_rq(job.id)
    enqueue(job.id, args.owner, sequence)
  end
  local target = args.batch and 'cmo:batch:' .. args.batch or key(args.jobs[1].id)
  if args.batch then
    call('HSET', target, 'format', args.format, 'owner', args.owner, 'created_at', now, 'open', #args.jobs,
      'kept', #args.jobs, 'members', ARGV[3])
    if args.webhook then call('HSET', target, 'webhook', args.webhook) end
    weigh('batch:' .. args.batch)
  end
  if args.idempotency_key then
    call('HSET', args.idempotency_key, 'fingerprint', args.fingerprint, 'target', target)
    call('EXPIRE', args.idempotency_key, math.max(args.retention, 86400))
  end
  return { 'accepted', target, now }
end

-- It can be repeated with the same token, as when its answer was lost.
function transitions.claim()
  local job = load_held() or load(args.id)
  if job and job.status == 'queued' then
    if tonumber(call('HGET', key(job.id), 'format')) > args.format then
      fail(job, 'The job was stored by a newer release than its worker runs. Upgrade the workers, and post it again.')
      return nil
    end
    if job.deadline and job.deadline <= now then return cancel_as_late(job) end
    take(job)
    if call('HINCRBY', key(job.id), 'attempts', 1) == 1 then observe('waiting', now - job.created_at) end
  end
  call('LREM', IN_HAND, 0, args.id)
  if call('HGET', key(args.id), 'token') ~= args.token then return nil end
  return { now, call('HMGET', key(args.id), unpack(args.fields)) }
end

function transitions.beat()
  local job, progress, trajectory = load_held(), ARGV[3], ARGV[4]
  if not job then return 'lost' end
  if trajectory ~= '' and has_room_for_trajectory(job, trajectory) then
    call('HSET', key(job.id), 'trajectory', trajectory, 'format', args.format)
  end
  if (ARGV[5] or '') ~= '' then
    call('HSET', key(job.id), 'kept_result', ARGV[5], 'kept_summary', ARGV[6], 'format', args.format)
  end
  if progress ~= '' then
    call('HSET', key(job.id), 'progress', progress)
    call('PUBLISH', EVENTS, 'progress ' .. job.id)
  end
  weigh('job:' .. job.id)
  return job.cancel and 'cancel' or 'go_on'
end

-- The job's result, trajectory, progress and summary are the payloads after ARGV[at].
local function store_parts(job, at)
  observe('solving', now - job.started_at)
  for place, field in ipairs({ 'result', 'trajectory', 'progress', 'summary' }) do
    if (ARGV[at + place] or '') ~= '' then call('HSET', key(job.id), field, ARGV[at + place], 'format', args.format) end
  end
  weigh('job:' .. job.id)
end

function transitions.complete()
  local job = load_held()
  if not job then return 'lost' end
  if not (args.is_lean or has_room_for_trajectory(job, ARGV[4] or '')) then return 'no_room' end
  if args.error and not job.cancel then
    fail(job, args.error)
  else
    finish(job, job.cancel and 'cancelled' or 'finished', args.outcome)
  end
  store_parts(job, 2)
  return job.status
end

function transitions.give_back()
  local job = load_held()
  if not job then return 'lost' end
  give_back(job, args.cause)
  return job.status
end

local function cancel(job)
  if job.status == 'queued' then finish(job, 'cancelled') end
  if job.status == 'running' then
    call('HSET', key(job.id), 'cancel', 1)
    call('ZADD', LEASES, 'XX', 'LT', now + CANCEL_LEASE, job.id)
  end
end

function transitions.cancel()
  local job = load_owned(args.id)
  if not job then return nil end
  cancel(job)
  return job.status
end

local function for_each_owned(action)
  for _, id in ipairs(args.ids) do
    local job = load_owned(id)
    if job then action(job) end
  end
end

function transitions.cancel_batch() for_each_owned(cancel) end

function transitions.delete_batch()
  for_each_owned(delete)
  remove('batch:' .. args.id)
end

function transitions.delete()
  local job = load_owned(args.id)
  if not job then return nil end
  delete(job)
  return job.status
end

function transitions.delete_ended()
  local deleted = 0
  for_each_owned(function(job)
    if FINAL[job.status] and now - job.ended_at >= args.age then
      delete(job)
      deleted = deleted + 1
    end
  end)
  return deleted
end

local function is_named(id)
  local name = call('HGET', key(id), 'name')
  for _, pattern in ipairs(name and args.names or {}) do
    local stem = string.match(pattern, '^(.*)%*$')
    if name == pattern or stem and string.sub(name, 1, #stem) == stem then return true end
  end
end

-- Reads a page of a list, newest first. Returns the last sequence number read, or 0 at the end; and the ids that have
-- one of the names, each followed by its number.
function transitions.find()
  local page = call('ZRANGE', index(args.owner, args.status), args.highest, '-inf', 'BYSCORE', 'REV', 'LIMIT', 0,
    args.count, 'WITHSCORES')
  local found = {}
  for place = 1, #page, 2 do
    if not args.names or is_named(page[place]) then table.insert(found, { page[place], page[place + 1] }) end
  end
  return { #page == 2 * args.count and page[#page] or 0, found }
end
