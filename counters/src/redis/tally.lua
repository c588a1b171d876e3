-- Stores one pod's usage of one day in each subscription's hash in KEYS. ARGV: how many days are kept and
-- the pod's id, and then for each key the arguments of `store`. A day's sums rise by what the pod has not
-- written before, so this can be repeated, or arrive late. Returns whether each key was a hash.
local kept, pod = tonumber(ARGV[1]), ARGV[2]
-- A pod writes only today's and yesterday's usage.
local PODS_KEPT = 3

local function forget_before(key, day)
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local days = string.sub(field, 1, 3) == 'by:' and PODS_KEPT or kept
    if tonumber(string.match(field, ':(%d+)$') or day) <= day - days then
      redis.call('HDEL', key, field)
    end
  end
end

local function raise(key, sum, total)
  local own = 'by:' .. pod .. ':' .. sum
  local more = math.max(total - (redis.call('HGET', key, own) or 0), 0)
  redis.call('HINCRBY', key, sum, string.format('%d', more))
  if more > 0 then
    redis.call('HSET', key, own, total)
  end
end

local function is_later(key, field, time)
  return time ~= '0' and tonumber(time) > tonumber(redis.call('HGET', key, field) or 0)
end

local function note_use(key, slot, time, tag)
  if is_later(key, slot, time) then
    redis.call('HSET', key, slot, time, slot .. 'Tagged', time, slot .. 'Tag', tag)
  end
end

-- `calls` and `refusals` are the pod's on that day so far. Each slot has when its key was last used, and that
-- key's tag. `spent` is when a quota by address or by key last refused a call, and `renews` when that renews.
local function store(key, day, calls, refusals, primary, primary_tag, secondary, secondary_tag, spent, renews)
  local has_day = redis.pcall('HEXISTS', key, 'calls:' .. day)
  if type(has_day) == 'table' then
    assert(string.find(has_day.err, 'WRONGTYPE'), has_day.err)
    return 0
  elseif has_day == 0 then
    forget_before(key, tonumber(day))
  end
  raise(key, 'calls:' .. day, calls)
  raise(key, 'refusals:' .. day, refusals)
  note_use(key, 'primary', primary, primary_tag)
  note_use(key, 'secondary', secondary, secondary_tag)
  if is_later(key, 'spent', spent) then
    redis.call('HSET', key, 'spent', spent, 'spentUntil', renews)
  end
  redis.call('EXPIRE', key, (kept + 1) * 86400)
  return 1
end

local stored = {}
for at, key in ipairs(KEYS) do
  stored[at] = store(key, unpack(ARGV, 9 * at - 6, 9 * at + 2))
end
return stored
