-- Deliveries that are due. A member of DELIVERIES is 'job:ID' or 'batch:ID', and that record has the URL.

-- Each is put off by the lease, so it falls due again if its sender dies.
function transitions.take_deliveries()
  local taken = {}
  for _, member in ipairs(call('ZRANGE', DELIVERIES, '-inf', now, 'BYSCORE', 'LIMIT', 0, args.most)) do
    local owner, url = unpack(call('HMGET', 'cmo:' .. member, 'owner', 'webhook'))
    if url then
      call('ZADD', DELIVERIES, now + args.hold, member)
      table.insert(taken, { member, owner, url, call('HINCRBY', 'cmo:' .. member, 'deliveries', 1) })
    else
      call('ZREM', DELIVERIES, member)
    end
  end
  return taken
end

function transitions.settle_delivery()
  if args.pause then return call('ZADD', DELIVERIES, 'XX', now + args.pause, args.member) end
  return call('ZREM', DELIVERIES, args.member)
end
