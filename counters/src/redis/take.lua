-- Charges calls, each to all of its counters or to none. KEYS has every call's counters. ARGV has
-- three values for each: its calls, its period, and how long a window that opens now would last.
-- Times are in milliseconds, 0 is for life, and a window that slides has -1 for the last. After
-- those, ARGV has each call's number of counters.
-- Returns for each call 1 if it was charged and 0 if not, then each counter's use and time left.
-- Of several calls, one that meets an error has -1, so that it harms no other.
local call, answer = redis.call, {}

local function charge_fixed(key, charged, used, stored_period, period, left)
  if charged == 1 then
    used = call('HINCRBY', key, 'used', '1')
  end
  if used and stored_period ~= period then
    call('HSET', key, 'period', period)
    if period == '0' then
      call('PERSIST', key)
    else
      call('PEXPIRE', key, left)
    end
  end
  return tonumber(used or 0), used and call('PTTL', key) or tonumber(left)
end

local counters = {}

local function take(first, last, at)
  local charged = 1
  for i = first, last do
    if ARGV[3 * i] == '-1' then
      local slots = read_slots(KEYS[i], ARGV[3 * i - 1])
      counters[i] = { slots.used, slots = slots }
    else
      counters[i] = call('HMGET', KEYS[i], 'used', 'period')
    end
    if tonumber(counters[i][1] or 0) >= tonumber(ARGV[3 * i - 2]) then
      charged = 0
    end
  end
  answer[at] = charged
  for i = first, last do
    local counter, slots = counters[i], counters[i].slots
    if not slots then
      answer[at + 1], answer[at + 2] = charge_fixed(KEYS[i], charged, counter[1], counter[2], ARGV[3 * i - 1], ARGV[3 * i])
    else
      if charged == 1 then
        add_to_slots(KEYS[i], slots, 1)
      end
      answer[at + 1], answer[at + 2] = slots.used, until_one_is_free(slots)
    end
    at = at + 2
  end
end

local first, sizes = 1, 3 * #KEYS + 1
for size = sizes, #ARGV do
  local last, at = first + ARGV[size] - 1, #answer + 1
  if sizes == #ARGV then
    take(first, last, at)
  elseif not pcall(take, first, last, at) then
    for place = at, at + 2 * ARGV[size] do
      answer[place] = -1
    end
  end
  first = last + 1
end
return answer
