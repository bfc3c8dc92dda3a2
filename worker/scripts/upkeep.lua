-- Upkeep. It holds one invariant: every job that has not ended is queued or leased.
local MOST_EXCUSED = 10

function transitions.be_present()
  call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
  if args.leaving then return call('ZREM', WORKERS, args.worker) end
  if args.token and load_held() then call('ZADD', LEASES, now + args.lease, args.id) end
  return call('ZADD', WORKERS, now + args.lease, args.worker)
end

function transitions.count()
  return { count_queued(), call('ZCARD', LEASES), call('ZCOUNT', WORKERS, now, '+inf'), free_bytes() }
end

-- If nobody has swept for a while, then all were paused or cut off, and no worker could renew its lease either.
local function excuse_a_pause()
  local respite = math.floor(args.lease / 2)
  if now - (call('HGET', STATS, 'swept_at') or 0) > respite then
    for _, id in ipairs(call('ZRANGE', LEASES, 0, -1)) do call('ZADD', LEASES, 'GT', now + respite, id) end
  end
  call('HSET', STATS, 'swept_at', now)
end

local function take_back_from_the_silent()
  local taken = {}
  for _, id in ipairs(due(LEASES)) do
    call('ZREM', LEASES, id)
    local job = load(id)
    if job and job.status == 'running' then
      -- If the store went down too, that was hardly the job's doing, unless it keeps happening.
      local run, attempts = unpack(call('HMGET', key(id), 'store_run', 'attempts'))
      local is_excused = run ~= args.store_run and tonumber(attempts) <= MOST_EXCUSED
      if job.token then call('HSET', key(id), 'silent:' .. job.token, is_excused and 0 or 1) end
      give_back(job, not is_excused and 'it stopped answering.' or nil)
      table.insert(taken, id)
    end
  end
  end_prefetch(due(PREFETCHED))
  -- Taken from the queue and not claimed: its worker may be dead. If not, one of the two claims simply fails.
  for _, id in ipairs(call('LRANGE', IN_HAND, 0, -1)) do
    call('LREM', IN_HAND, 0, id)
    if call('HGET', key(id), 'status') == 'queued' then call('LPUSH', QUEUE, id) end
  end
  return taken
end

local function forget_the_expired()
  for _, entry in ipairs(due(EXPIRY)) do
    local owner, status, id = string.match(entry, '^(.-):(.-):(.*)$')
    call('ZREM', EXPIRY, entry)
    call('ZREM', index(owner, 'all'), id)
    call('ZREM', index(owner, status), id)
    remove('job:' .. id)
  end
end

-- Returns the milliseconds until the next deadline.
local function cancel_the_late()
  for _, id in ipairs(due(DEADLINES)) do
    call('ZREM', DEADLINES, id)
    local job = load(id)
    if job and job.status == 'queued' then cancel_as_late(job) end
  end
  return (call('ZRANGE', DEADLINES, 0, 0, 'WITHSCORES')[2] or now + 1e6) - now
end

-- Format 1 kept no set of open jobs. A stuck one of those shows only in its owner's lists, a page of which is read.
local function adopt_from_the_lists()
  local cursor, lists = unpack(call('SCAN', args.cursor, 'MATCH', 'cmo:index:*:[qr]*', 'COUNT', 1000))
  for _, list in ipairs(lists) do
    for _, id in ipairs(call('ZRANGE', list, 0, -1)) do call('SADD', OPEN, id) end
  end
  return cursor
end

-- Also recounts what open jobs hold, which a script that failed halfway may have counted down many times.
local function repair()
  local is_in_queue, dropped, reserved, open_by_batch = {}, {}, 0, {}
  for _, id in ipairs(call('LRANGE', QUEUE, 0, -1)) do
    is_in_queue[id] = true
    call('SADD', OPEN, id)
  end
  for _, id in ipairs(call('ZRANGE', LEASES, 0, -1)) do call('SADD', OPEN, id) end
  for _, id in ipairs(call('SMEMBERS', OPEN)) do
    local job = load(id)
    if job and not FINAL[job.status] then
      reserved = reserved + job.reserved
      if job.batch then open_by_batch[job.batch] = (open_by_batch[job.batch] or 0) + 1 end
      local is_kept = job.status == 'queued' and (is_in_queue[id] or call('ZSCORE', PREFETCHED, id))
        or job.status == 'running' and call('ZSCORE', LEASES, id)
      if not is_kept then table.insert(dropped, job) end
      if call('EXISTS', 'rq:job:' .. id) == 0 then tell_rq(id) end
    else
      call('SREM', OPEN, id)
      call('ZREM', TURNS, id)
      if is_in_queue[id] then call('LREM', QUEUE, 0, id) end
    end
  end
  call('HSET', STATS, 'reserved', reserved)
  for batch, open in pairs(open_by_batch) do
    if call('EXISTS', 'cmo:batch:' .. batch) == 1 then
      call('HSET', 'cmo:batch:' .. batch, 'open', open)
      call('PERSIST', 'cmo:batch:' .. batch)
    end
  end
  table.sort(dropped, function(a, b) return tonumber(a.sequence) > tonumber(b.sequence) end)
  for place, job in ipairs(dropped) do
    if job.status == 'queued' then
      call('LPUSH', QUEUE, job.id)
    else
      if job.token then call('HSET', key(job.id), 'silent:' .. job.token, 0) end
      give_back(job)
    end
    dropped[place] = job.id
  end
  return dropped
end

function transitions.sweep()
  local second = math.floor(now / 1000) -- however many processes sweep, one page is recounted in each
  if second ~= math.floor((call('HGET', STATS, 'swept_at') or 0) / 1000) then recount(200) end
  excuse_a_pause()
  local taken, cursor = take_back_from_the_silent(), adopt_from_the_lists()
  forget_the_expired()
  local next_deadline = cancel_the_late()
  local adds_up = call('SCARD', OPEN) == count_queued() + call('ZCARD', LEASES)
  return { cursor, taken, (args.is_thorough or not adds_up) and repair() or {}, next_deadline }
end

return transitions[ARGV[1]]()
