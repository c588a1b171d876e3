-- Raises the counter in KEYS to at least ARGV[1], and adds ARGV[2], which may be zero or negative.
-- ARGV[3] and ARGV[4] are the period and the time left, as in take.lua. Returns the counter's count
-- and time left.
local key = KEYS[1]
local slots = ARGV[4] == '-1' and read_slots(key, ARGV[3])
local before = slots and slots.used or tonumber(redis.call('HMGET', key, 'used')[1] or 0)
local used = math.max(math.max(before, tonumber(ARGV[1])) + tonumber(ARGV[2]), 0)
if slots then
  if used ~= before then
    add_to_slots(key, slots, used - before)
  end
  return { used, until_one_is_free(slots) }
elseif used ~= before then
  redis.call('HINCRBY', key, 'used', used - before)
  if used == 0 then
    redis.call('PEXPIRE', key, 0)
  elseif before == 0 then
    redis.call('HSET', key, 'period', ARGV[3])
    if ARGV[3] ~= '0' then
      redis.call('PEXPIRE', key, ARGV[4])
    end
  end
end
return { used, used > 0 and redis.call('PTTL', key) or tonumber(ARGV[4]) }
