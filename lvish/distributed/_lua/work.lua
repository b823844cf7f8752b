-- One worker's dealings with its group. It follows lvar.lua, and _worker.py explains it.
local work, queue, bell = KEYS[3], KEYS[4], KEYS[5]
local within, group, me = unpack(ARGV, FIRST, FIRST + 2) -- `within` starts every member's field.
local OWN = FIRST + 3
local MOST, CELLS_PER_FEED, IDS_PER_ACK = 1000000000, 500, 1000
local LEFT = 'left:0' -- Holds what workers gave back, on a lease of no time.

require_allowed('HSET', work, 'born', born)
require_allowed('XADD', queue, '*', '[', '[]')

if redis.call('HGET', work, 'born') ~= born or redis.call('EXISTS', queue, bell) < 2 then
  local left = redis.call('PTTL', state)
  if left >= 0 then require_allowed('PEXPIRE', work, '1') end
  redis.call('UNLINK', work, queue, bell)
  for _, stream in ipairs({queue, bell}) do redis.call('XADD', stream, 'MAXLEN', 0, '*', '', '') end
  redis.call('HSET', work, 'born', born)
  if left >= 0 then share_lifetime(left) end
end
if redis.call('HEXISTS', work, 'heard:' .. group) == 0 then
  redis.call('XGROUP', 'CREATE', queue, group, '0')
  redis.call('HSET', work, 'heard:' .. group, '')
end

local function ring() redis.call('XADD', bell, 'MAXLEN', 1, '*', '', '') end

-- The part of a cell's field that names a member: it ends with the first step after `within`.
local function member_of(field)
  if lattice == 'SetOf()' then return field end
  local depth, quoted, at = 0, false, #within
  while true do
    at = string.find(field, quoted and '["\\]' or '["%[%],]', at + 1)
    local mark = string.sub(field, at, at)
    if mark == '\\' then at = at + 1
    elseif mark == '"' then quoted = not quoted
    elseif mark == '[' then depth = depth + 1
    elseif depth == 0 then return string.sub(field, 1, at - 1) .. ']'
    elseif mark == ']' then depth = depth - 1 end
  end
end

local function enqueue(field)
  if string.sub(field, 1, #within) ~= within then return end
  if redis.call('HSETNX', work, member_of(field), '') == 1 then
    redis.call('XADD', queue, '*', within, field)
  end
end

-- Queue some of what the log has gained. Return nil if it has gained nothing.
local function feed()
  local from, cells = redis.call('HGET', work, 'fed:' .. within) or '0-0', 0
  if string.match(from, '%d+$') == seq then return nil end
  local reached, gap = read_log(from, function(entry)
    for i = 1, #entry, 2 do enqueue(entry[i]) end
    cells = cells + #entry / 2
    return cells >= CELLS_PER_FEED
  end)
  redis.call('HSET', work, 'fed:' .. within, reached)
  return gap and 'gap' or 'more'
end

local function held_by(consumer) return redis.call('XPENDING', queue, group, '-', '+', MOST, consumer) end

-- Only the holder's word counts. Another worker may have taken over, and still be running.
local function is_mine(id) return redis.call('XPENDING', queue, group, id, id, '1', me)[1] end

local function acknowledge(from)
  if ARGV[OWN] ~= history then return end
  for first = from, #ARGV, IDS_PER_ACK do
    local mine = {}
    for i = first, math.min(first + IDS_PER_ACK - 1, #ARGV) do
      if is_mine(ARGV[i]) then mine[#mine + 1] = ARGV[i] end
    end
    if #mine > 0 then redis.call('XACK', queue, group, unpack(mine)) end
  end
end

-- A job is one string of lines, which is much the quickest to send. A field has no newline.
local function add_job(jobs, id, deliveries, field)
  field = field or redis.call('XRANGE', queue, id, id)[1][2][2]
  jobs[#jobs + 1] = id .. '\n' .. deliveries .. '\n' .. field .. '\n' .. redis.call('HGET', state, field)
end

-- Claim up to `want` members whose leases have run out, or return those that have no attempt left.
-- No more than `risks` of them may be on their last attempt.
local function take_over(jobs, holders, want, attempts, risks, can_expire)
  local outlived = {}
  for _, holder in ipairs(holders) do
    local name = holder[1]
    if name == LEFT or (name ~= me and can_expire) then
      local lease = string.match(name, '%d+$')
      for _, entry in ipairs(redis.call('XPENDING', queue, group, 'IDLE', lease, '-', '+', 1000, name)) do
        local id, deliveries = entry[1], entry[4]
        local last = deliveries > 0 and deliveries + 1 == attempts
        if deliveries >= attempts then
          add_job(outlived, id, deliveries)
        elseif #jobs < want and (risks > 0 or not last) then
          if last then risks = risks - 1 end
          redis.call('XCLAIM', queue, group, me, 0, id, 'RETRYCOUNT', deliveries + 1, 'JUSTID')
          add_job(jobs, id, deliveries + 1)
        end
      end
    end
  end
  return outlived
end

-- Claim new members until there are `want` jobs. Return whether the group has been given them all.
local function take_new(jobs, want)
  local count = want - #jobs
  if count == 0 then return false end
  local found = redis.call('XREADGROUP', 'GROUP', group, me, 'COUNT', count, 'STREAMS', queue, '>')
  local entries = found and found[1][2] or {}
  for _, entry in ipairs(entries) do
    if entry[2][1] == within then
      add_job(jobs, entry[1], '1', entry[2][2])
    else -- It belongs to the set or map at another key.
      redis.call('XACK', queue, group, entry[1])
    end
  end
  return #entries < count
end

if verb == 'step' then
  -- After the history in which they were begun, the last arguments are the finished members.
  local lease, attempts, holding, want, look_around, risks = unpack(ARGV, OWN + 1, OWN + 6)
  want = tonumber(want)
  local failure = redis.call('HGET', work, 'failure:' .. group)
  if failure then return reply('failed', failure) end
  local can_expire = leases_can_expire(work, 'heard:' .. group, microseconds(), lease * 1000)
  acknowledge(OWN + 7)

  local pending, _, _, holders = unpack(redis.call('XPENDING', queue, group))
  local jobs, mine = {}, '0'
  for _, holder in ipairs(holders or {}) do
    if holder[1] == me then mine = holder[2] end
  end
  if mine ~= holding then
    for _, entry in ipairs(held_by(me)) do add_job(jobs, entry[1], entry[4]) end
    return reply('differs', jobs)
  end

  if look_around == '1' then
    local outlived = take_over(jobs, holders or {}, want, tonumber(attempts), tonumber(risks), can_expire)
    if #outlived > 0 then return reply('outlived', outlived) end
  end
  local drained = take_new(jobs, want)
  if drained then
    local fed = feed()
    if fed == 'gap' then return reply('gap', jobs) end
    if fed then drained = take_new(jobs, want) and not feed() end
  end
  if not drained then return reply('more', jobs) end
  if pending + #jobs > 0 then return reply('drained', jobs) end
  -- None holds anything, and the dead would stay listed for ever.
  for _, consumer in ipairs(redis.call('XINFO', 'CONSUMERS', queue, group)) do
    redis.call('XGROUP', 'DELCONSUMER', queue, group, consumer[2])
  end
  ring()
  return reply('quiescent', jobs)
elseif verb == 'holds' then
  return reply(is_mine(ARGV[OWN]) and 'yes' or 'no')
elseif verb == 'enqueue' then
  -- The arguments are the names of the previous part and of this one, and fields.
  if ARGV[OWN] == '' or ARGV[OWN] == redis.call('HGET', work, 'part:' .. me) then
    for i = OWN + 2, #ARGV do enqueue(ARGV[i]) end
    redis.call('HSET', work, 'part:' .. me, ARGV[OWN + 1])
  end
elseif verb == 'enqueued' then
  -- The arguments are the name of the last part, and the position that all the parts reach.
  if ARGV[OWN] == (redis.call('HGET', work, 'part:' .. me) or '') then
    redis.call('HSET', work, 'fed:' .. within, ARGV[OWN + 1])
  end
  redis.call('HDEL', work, 'part:' .. me)
elseif verb == 'leave' then
  -- The arguments are a history, the group's failure if there is one, and the finished members.
  if ARGV[OWN + 1] ~= '' then redis.call('HSETNX', work, 'failure:' .. group, ARGV[OWN + 1]) end
  acknowledge(OWN + 2)
  for _, entry in ipairs(held_by(me)) do
    redis.call('XCLAIM', queue, group, LEFT, 0, entry[1], 'RETRYCOUNT', entry[4] - 1, 'JUSTID')
  end
  redis.call('XGROUP', 'DELCONSUMER', queue, group, me)
  ring()
end
return reply('ok')
