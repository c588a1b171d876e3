-- Notes in the hash in KEYS that there are rows of the day in ARGV, unless an earlier day has some.
local since = redis.call('HGET', KEYS[1], 'since')
if not since or ARGV[1] < since then
  redis.call('HSET', KEYS[1], 'since', ARGV[1])
end
return {}
