-- Stores one pod's totals for some rows of one bucket and one day. KEYS: what the pod has written of that
-- day, the day's rows, the month's rows, and the month's Products by day. ARGV: for how many seconds to keep
-- each of those, and then for each row its id, its label, its field among the Products or '', and its figures.
-- The sums rise by what the pod has not written before, so this can be repeated, or arrive late.
local function read(text)
  local figures = {}
  for figure in string.gmatch(text or '', '%d+') do
    figures[#figures + 1] = tonumber(figure)
  end
  return figures
end

local function add(key, field, before, more)
  local sums = {}
  for at = 1, math.max(#before, #more) do
    sums[at] = string.format('%.0f', (before[at] or 0) + (more[at] or 0))
  end
  redis.call('HSET', key, field, table.concat(sums, ' '))
end

for row = #KEYS + 1, #ARGV, 4 do
  local id = ARGV[row]
  local fields = { id, id, ARGV[row + 1], ARGV[row + 2] }
  local count = fields[4] == '' and 3 or 4
  -- A row is read whole before any of it is written, so that an error leaves its sums in step.
  local before = {}
  for at = 1, count do
    before[at] = read(redis.call('HGET', KEYS[at], fields[at]))
  end
  local more, has_more = read(ARGV[row + 3]), false
  for at, total in ipairs(more) do
    more[at] = math.max(total - (before[1][at] or 0), 0)
    has_more = has_more or more[at] > 0
  end
  for at = 1, has_more and count or 0 do
    add(KEYS[at], fields[at], before[at], more)
  end
end
for at, key in ipairs(KEYS) do
  redis.call('EXPIRE', key, ARGV[at])
end
return {}
