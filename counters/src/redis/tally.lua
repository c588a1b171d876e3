-- Stores one pod's usage of one day in the subscription's hash in KEYS. ARGV: the day, how many days are
-- kept, the pod's calls and refusals on that day so far, when the primary and the secondary key were last
-- used, the pod's id, those keys' tags, when a quota by address or by key last refused a call, and when
-- that quota renews. The day's sums rise by what the pod has not written before, so this can be repeated,
-- or arrive late.
local key, day, kept = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
-- A pod writes only today's and yesterday's usage.
local PODS_KEPT = 3
if redis.call('HEXISTS', key, 'calls:' .. ARGV[1]) == 0 then
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local days = string.sub(field, 1, 3) == 'by:' and PODS_KEPT or kept
    if tonumber(string.match(field, ':(%d+)$') or day) <= day - days then
      redis.call('HDEL', key, field)
    end
  end
end
for at, kind in ipairs({ 'calls:', 'refusals:' }) do
  local sum, own = kind .. ARGV[1], 'by:' .. ARGV[7] .. ':' .. kind .. ARGV[1]
  local more = math.max(ARGV[2 + at] - (redis.call('HGET', key, own) or 0), 0)
  redis.call('HINCRBY', key, sum, string.format('%d', more))
  if more > 0 then
    redis.call('HSET', key, own, ARGV[2 + at])
  end
end
for at, slot in ipairs({ 'primary', 'secondary' }) do
  if tonumber(ARGV[4 + at]) > tonumber(redis.call('HGET', key, slot) or 0) then
    local time = ARGV[4 + at]
    redis.call('HSET', key, slot, time, slot .. 'Tagged', time, slot .. 'Tag', ARGV[7 + at])
  end
end
if ARGV[10] ~= '0' and tonumber(ARGV[10]) > tonumber(redis.call('HGET', key, 'spent') or 0) then
  redis.call('HSET', key, 'spent', ARGV[10], 'spentUntil', ARGV[11])
end
redis.call('EXPIRE', key, (kept + 1) * 86400)
return {}
