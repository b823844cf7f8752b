-- What every script starts with.

-- Lua would print a large number with an exponent.
local function digits(number) return string.format('%.0f', number) end

local function microseconds()
  local now = redis.call('TIME')
  return now[1] * 1000000 + now[2]
end

-- Redis does not roll a script back, so before its first write a script shows this a sample of
-- each command that is to come. One that the ACL forbids is sent, for the server to refuse.
local function require_allowed(...)
  if not redis.acl_check_cmd(...) then redis.call(...) end
end

-- Note in `hash` that a process is in touch, and return whether leases may be taken for expired.
-- After a silence it may be the server that was away, so the holders get a second to come back.
-- A silence that began within that second does not extend it, or slow callers would never get past.
local function leases_can_expire(hash, field, now, lease)
  local heard, grace = string.match(redis.call('HGET', hash, field) or '', '(%d+) (%d+)')
  grace = tonumber(grace) or 0
  heard = tonumber(heard) or now
  if heard >= grace and now - heard > math.max(lease / 2, 100000) then grace = now + 1000000 end
  redis.call('HSET', hash, field, digits(now) .. ' ' .. digits(grace))
  return now >= grace
end

