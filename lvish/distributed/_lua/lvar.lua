-- What every operation on one LVar starts with: it is created, or checked against what the caller
-- has seen. _ledger.py explains the checks, and docs/redis.md the format.
local state, log = KEYS[1], KEYS[2]
local verb, lattice, seen_born, seen_era, seen_seq, ttl = unpack(ARGV, 1, 6)
local FIRST = 7 -- Where the verb's own arguments start.
local FIELDS_PER_ENTRY, SHORTEST_LOG = 1000, 100

local format, stored_lattice, born, era, seq, ends, run, replid = unpack(
  redis.call('HMGET', state, 'format', 'lattice', 'born', 'era', 'seq', 'ends', 'run', 'replid'))

if verb == 'delete' then
  if seen_born == (born or '') then redis.call('UNLINK', unpack(KEYS)) end
  return {'deleted'}
end

-- The replication id, which changes at every restart and promotion. A connection outlives a
-- demotion, so only a script can know it. It is empty if this user may not ask.
local history = ''
local known, allowed = pcall(redis.acl_check_cmd, 'INFO', 'replication')
if known and allowed then
  history = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)') or ''
end

local function reply(status, detail)
  return {status, born .. ' ' .. era .. ' ' .. seq .. ' ' .. ends .. ' ' .. history, detail}
end

-- Give the other keys the lifetime of the hash, which has `left` milliseconds.
local function share_lifetime(left)
  for i = 2, #KEYS do redis.call('PEXPIRE', KEYS[i], digits(left + 1)) end
end

local function require_writable()
  require_allowed('HSET', state, 'seq', '0')
  require_allowed('XADD', log, '*', 'format', '1')
end

-- Set these fields of the hash, and tell the readers.
local function write(fields)
  require_writable()
  -- A reader that falls off the log scans the hash, which then costs no more than what it missed.
  local length = math.max(redis.call('HLEN', state), SHORTEST_LOG)
  local left = redis.call('EXISTS', log) == 0 and redis.call('PTTL', state) or -1
  if left >= 0 then require_allowed('PEXPIRE', log, '1') end
  -- A writer that cannot know the history leaves an informed writer's era, in case it has changed.
  -- It does so once: a '?' marks the era that both kinds then share.
  local doubted, began = string.match(replid or run, '(%??)(.*)')
  local mark = history ~= '' and history or '?' .. began
  if history ~= began and (history ~= '' or doubted == '') then
    -- Not in `run`, where writers of the first release keep their own idea of the server.
    local next_era = digits(math.max(microseconds(), era + 1))
    redis.call('HSET', state, 'era:' .. era, seq, 'era', next_era, 'replid', mark)
    era, replid = next_era, mark
  end
  for from = 1, #fields, FIELDS_PER_ENTRY do
    local to = math.min(from + FIELDS_PER_ENTRY - 1, #fields)
    seq = digits(seq + 1)
    redis.call('XADD', log, 'MAXLEN', '~', length, era .. '-' .. seq, unpack(fields, from, to))
    redis.call('HSET', state, 'seq', seq, unpack(fields, from, to))
  end
  if left >= 0 then share_lifetime(left) end
end

-- The first release could be refused between the log and the hash. Finish such a write.
local function mend()
  local id = era .. '-' .. digits(seq + 1)
  local entry = redis.acl_check_cmd('XRANGE', log, id, id) and redis.call('XRANGE', log, id, id)[1]
  if not entry then return end
  seq = digits(seq + 1)
  redis.call('HSET', state, 'seq', seq, unpack(entry[2]))
  if entry[2][1] == 'ends' then ends = entry[2][2] end
end

if ttl ~= '' then
  require_allowed('PTTL', state)
  require_allowed('PEXPIRE', state, ttl)
end

if not format and redis.call('EXISTS', state) == 0 then
  if seen_born ~= '' then return {'vanished', history} end
  require_writable()
  born, seq, ends, run = digits(microseconds()), '1', '0', history
  era = born
  redis.call('UNLINK', log)
  redis.call('XADD', log, era .. '-1', 'format', '1')
  redis.call('HSET', state, 'format', '1', 'lattice', lattice,
    'born', born, 'era', era, 'seq', seq, 'ends', ends, 'run', run)
elseif format ~= '1' then
  return {'format', format or 'none'}
elseif seen_born ~= '' and seen_born ~= born then
  return {'vanished', history}
elseif stored_lattice ~= lattice then
  return {'lattice', stored_lattice}
else
  mend()
  local reached = seen_era == era and seq or redis.call('HGET', state, 'era:' .. seen_era)
  if seen_born ~= '' and (not reached or tonumber(reached) < tonumber(seen_seq)) then
    return {'lost'}
  end
end

if ttl ~= '' and redis.call('PTTL', state) < 0 then
  redis.call('PEXPIRE', state, ttl)
  share_lifetime(ttl)
end

-- Pass `take` the fields of each entry after position `id`, until it returns true or the log has a
-- gap. Return the position reached, and whether there was a gap.
local function read_log(id, take)
  local at, count = tonumber(string.match(id, '%d+$')), 1
  while at < tonumber(seq) do
    local entries = redis.call('XRANGE', log, '(' .. id, '+', 'COUNT', count)
    count = math.min(2 * count, 64) -- An entry may be large, so little is read ahead at first.
    if #entries == 0 then return id, true end
    for _, entry in ipairs(entries) do
      if tonumber(string.match(entry[1], '%d+$')) ~= at + 1 then return id, true end
      id, at = entry[1], at + 1
      if take(entry[2]) then return id, false end
    end
  end
  return id, false
end

