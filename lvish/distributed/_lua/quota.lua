-- Takes tokens from several limits, or from several rates, at once. _line.py explains it.
-- Each quota has three keys and two arguments. The verb's own arguments follow those.
local verb, leased, now = ARGV[1], ARGV[2] == '1', microseconds()
local KEPT_IDLE, PLACE_KEPT = 60000000, 1500000

local quotas = {}
for i = 1, #KEYS / 3 do
  quotas[i] = {
    tokens = KEYS[3 * i - 2], line = KEYS[3 * i - 1], bell = KEYS[3 * i],
    n = tonumber(ARGV[2 * i + 1]), span = tonumber(ARGV[2 * i + 2]),
  }
end
local OWN = 2 * #quotas + 3

require_allowed('PTTL', KEYS[1])
require_allowed('PEXPIRE', KEYS[1], '1')

local function keep(key, span)
  local life = math.ceil((span + KEPT_IDLE) / 1000)
  if redis.call('PTTL', key) < life then redis.call('PEXPIRE', key, digits(life)) end
end

if verb == 'hold_back' then
  local line, span = quotas[1].line, tonumber(ARGV[OWN])
  local closed_until = math.max(now + span, redis.call('HGET', line, 'closed') or 0)
  redis.call('HSET', line, 'closed', digits(closed_until))
  return keep(line, span)
elseif verb == 'renew' then
  for _, quota in ipairs(quotas) do
    leases_can_expire(quota.line, 'heard', now, quota.span)
    -- Only those that are there, since a token may have been given back while this was on its way.
    for i = OWN, #ARGV do redis.call('ZADD', quota.tokens, 'XX', digits(now + quota.span), ARGV[i]) end
    keep(quota.tokens, quota.span)
    keep(quota.line, quota.span)
  end
  return
end

-- The last arguments are tokens: `dropped` to remove, and the rest to count from now.
local me, stem = ARGV[OWN], ARGV[OWN + 1]
local want, margin, ticket, dropped = unpack(ARGV, OWN + 2, OWN + 5)
want, ticket = tonumber(want), ticket == '0' and now or tonumber(ticket)
local FIRST_DROPPED, FIRST_STAMPED = OWN + 6, OWN + 6 + dropped
require_allowed('ZADD', KEYS[1], '0', me)
require_allowed('HSET', KEYS[2], me, '')

local granted = want
for _, quota in ipairs(quotas) do
  local tokens, line = quota.tokens, quota.line
  for i = 1, want do redis.call('ZREM', tokens, stem .. i) end -- In case this call was resent.
  for i = FIRST_DROPPED, FIRST_STAMPED - 1 do redis.call('ZREM', tokens, ARGV[i]) end
  for i = FIRST_STAMPED, #ARGV do redis.call('ZADD', tokens, digits(now + quota.span), ARGV[i]) end
  if not leased or leases_can_expire(line, 'heard', now, quota.span) then
    redis.call('ZREMRANGEBYSCORE', tokens, '-inf', digits(now))
  end
  -- One token is set aside for each process that has waited longer, so that none starves.
  local ahead, fields = 0, redis.call('HGETALL', line)
  for i = 1, #fields, 2 do
    local field, value = fields[i], fields[i + 1]
    if field == 'closed' then
      quota.closed_for = tonumber(value) > now and value - now
    elseif field ~= 'heard' and field ~= me then
      local since, expires = string.match(value, '(%d+) (%d+)')
      if tonumber(expires) < now then
        redis.call('HDEL', line, field)
      else
        quota.others_wait = true
        if tonumber(since) < ticket then ahead = ahead + 1 end
      end
    end
  end
  quota.free = quota.closed_for and 0 or quota.n - redis.call('ZCARD', tokens) - ahead
  granted = math.max(0, math.min(granted, quota.free))
end

if granted > 0 then ticket = now end
local wait = PLACE_KEPT / 3
for _, quota in ipairs(quotas) do
  local tokens, line, freed = quota.tokens, quota.line, dropped ~= '0'
  for i = 1, granted do redis.call('ZADD', tokens, digits(now + margin + quota.span), stem .. i) end
  -- A place is kept only where it is needed, so that a full quota does not hold up the others.
  if granted < want and quota.free <= granted then
    redis.call('HSET', line, me, digits(ticket) .. ' ' .. digits(now + PLACE_KEPT))
    local rank = digits(granted - quota.free)
    local ends = tonumber(redis.call('ZRANGE', tokens, rank, rank, 'WITHSCORES')[2]) or 0
    wait = math.min(wait, quota.closed_for or (ends > now and math.min(ends - now, quota.span)) or wait)
    if leased then wait = math.min(wait, quota.span / 4) end -- Any longer would be a silence.
  elseif redis.call('HDEL', line, me) == 1 then
    freed = true
  end
  keep(tokens, margin + quota.span)
  keep(line, quota.span)
  if freed and quota.others_wait then
    redis.call('XADD', quota.bell, 'MAXLEN', 1, '*', '', '')
    keep(quota.bell, 0)
  end
end
return {granted, granted < want and digits(ticket) or '0', math.ceil(wait)}
