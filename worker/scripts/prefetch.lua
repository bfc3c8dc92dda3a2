-- Quick jobs of a batch, many to a call and so to a flush. A prefetched job is still queued, and only out of other
-- workers' sight for a while. It is claimed and completed at once, when its result is in.

local function settle(id, outcome, milliseconds, at)
  local job = load(id)
  if not (job and job.status == 'queued' and has_room_for_trajectory(job, ARGV[at + 2])) then
    end_prefetch({ id })
    return 0
  end
  take(job)
  job.started_at = math.max(now - milliseconds, tonumber(job.created_at))
  call('HSET', key(id), 'started_at', job.started_at)
  if call('HINCRBY', key(id), 'attempts', 1) == 1 then observe('waiting', job.started_at - job.created_at) end
  finish(job, 'finished', outcome)
  store_parts(job, at)
  return 1
end

-- Only from the front of the queue, so that owners still take turns.
local function prefetch()
  local taken, room, is_quick = {}, args.most_bytes, {}
  for _, batch in ipairs(args.batches) do is_quick[batch] = true end
  for _, id in ipairs(args.count > 0 and call('LRANGE', QUEUE, 0, args.count - 1) or {}) do
    local batch, status, attempts, deadline, format = unpack(call('HMGET', key(id), 'batch', 'status', 'attempts',
      'deadline', 'format'))
    if not (is_quick[batch] and status == 'queued' and attempts == '0') or deadline or tonumber(format) > args.format then
      break
    end
    room = room - call('HSTRLEN', key(id), 'request') - call('HSTRLEN', key(id), 'warm_start')
    if room < 0 then break end
    call('LREM', QUEUE, 1, id)
    call('ZADD', PREFETCHED, now + args.hold, id)
    table.insert(taken, { id, call('HMGET', key(id), unpack(args.fields)) })
  end
  return taken
end

-- Returns which of the solved jobs were stored, and the next ones.
function transitions.exchange()
  local stored = {}
  for place, job in ipairs(args.solved) do stored[place] = settle(job[1], job[2], job[3], 4 * place - 2) end
  end_prefetch(args.returned)
  return { stored, prefetch() }
end
