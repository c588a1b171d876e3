-- Charges calls, each to all of its counters or to none. KEYS has every call's counters. ARGV has
-- three values for each counter: its limit, its period, and how long a window that opens now would
-- last. Times are in milliseconds, and 0 means for ever. For a sliding window the third value is
-- -1. After those values, ARGV has each call's number of counters. Returns, for each call, 1 if it
-- was charged and 0 if not, and then each counter's count and time left. If there are several
-- calls, a call that meets an error gets -1, and the others are unaffected.
local call, result = redis.call, {}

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
  result[at] = charged
  for i = first, last do
    local counter, slots = counters[i], counters[i].slots
    if not slots then
      result[at + 1], result[at + 2] = charge_fixed(KEYS[i], charged, counter[1], counter[2], ARGV[3 * i - 1], ARGV[3 * i])
    else
      if charged == 1 then
        add_to_slots(KEYS[i], slots, 1)
      end
      result[at + 1], result[at + 2] = slots.used, until_one_is_free(slots)
    end
    at = at + 2
  end
end

local first, sizes = 1, 3 * #KEYS + 1
for size = sizes, #ARGV do
  local last, at = first + ARGV[size] - 1, #result + 1
  if sizes == #ARGV then
    take(first, last, at)
  elseif not pcall(take, first, last, at) then
    for place = at, at + 2 * ARGV[size] do
      result[place] = -1
    end
  end
  first = last + 1
end
return result
