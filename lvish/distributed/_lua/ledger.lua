-- Puts, endings, reads and lifetimes. It follows lvar.lua.
if verb == 'put' then
  -- The arguments are the number of endings that the writer knows, then field, guard, value, ...
  if ARGV[FIRST] ~= ends then return reply('ended') end
  local grown, contested = {}, {}
  for i = FIRST + 1, #ARGV, 3 do
    local field, guard, value = ARGV[i], ARGV[i + 1], ARGV[i + 2]
    local held = redis.call('HGET', state, field)
    local wins = not held or (held == guard and held ~= value)
    if not wins and held ~= value then
      -- Rounding to a double keeps order, so only numbers that round alike are left undecided.
      local old, new = tonumber(held), tonumber(value)
      if (guard == '>' or guard == '<') and old and new and old ~= new then
        wins = (new > old) == (guard == '>')
      else
        contested[#contested + 1] = field
        contested[#contested + 1] = held
      end
    end
    if wins then
      grown[#grown + 1] = field
      grown[#grown + 1] = value
    end
  end
  if #contested > 0 then return reply('contested', contested) end
  if #grown > 0 then write(grown) end
elseif verb == 'end' then
  if ARGV[FIRST] ~= ends then return reply('ended') end
  ends = digits(ends + 1)
  write({'ends', ends, 'end:' .. ends, ARGV[FIRST + 1]})
elseif verb == 'tail' then
  -- The arguments are a position and a number of entries. Only each field's last state is sent.
  local from, left = ARGV[FIRST], tonumber(ARGV[FIRST + 1])
  local fields, places = {}, {}
  if seq - string.match(from, '%d+$') > redis.call('HLEN', state) then
    return reply('ok', {from, fields}) -- As at a gap, the reader scans, which is cheaper here.
  end
  local reached = read_log(from, function(entry)
    for i = 1, #entry, 2 do
      local place = places[entry[i]] or #fields + 1
      places[entry[i]], fields[place], fields[place + 1] = place, entry[i], entry[i + 1]
    end
    left = left - 1
    return left == 0
  end)
  return reply('ok', {reached, fields})
elseif verb == 'scan' then
  return reply('ok', redis.call('HSCAN', state, ARGV[FIRST], 'COUNT', ARGV[FIRST + 1]))
elseif verb == 'expire' then
  if ARGV[FIRST] == '' then
    for _, key in ipairs(KEYS) do redis.call('PERSIST', key) end
  else
    redis.call('PEXPIRE', state, ARGV[FIRST])
    share_lifetime(ARGV[FIRST])
  end
end
return reply('ok') -- The verb 'open' does no more than the checks.
