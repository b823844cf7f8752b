-- Renew a worker's leases, by claiming again what it holds.
local work, queue = unpack(KEYS)
local group, me, lease = unpack(ARGV)

if redis.call('HEXISTS', work, 'heard:' .. group) == 0 then return end
leases_can_expire(work, 'heard:' .. group, microseconds(), lease * 1000)
for _, entry in ipairs(redis.call('XPENDING', queue, group, '-', '+', 1000000000, me)) do
  redis.call('XCLAIM', queue, group, me, 0, entry[1], 'JUSTID')
end
