-- Adds one day's usage to the subscription's hash in KEYS. ARGV: the day, how many days are kept,
-- calls, refusals, and when the primary and the secondary key were last used.
local key, day, kept = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
if redis.call('HEXISTS', key, 'calls:' .. ARGV[1]) == 0 then
  for _, field in ipairs(redis.call('HKEYS', key)) do
    if tonumber(string.match(field, ':(%d+)$') or day) <= day - kept then
      redis.call('HDEL', key, field)
    end
  end
end
redis.call('HINCRBY', key, 'calls:' .. ARGV[1], ARGV[3])
redis.call('HINCRBY', key, 'refusals:' .. ARGV[1], ARGV[4])
for at, slot in ipairs({ 'primary', 'secondary' }) do
  if tonumber(ARGV[4 + at]) > tonumber(redis.call('HGET', key, slot) or 0) then
    redis.call('HSET', key, slot, ARGV[4 + at])
  end
end
redis.call('EXPIRE', key, (kept + 1) * 86400)
return {}
