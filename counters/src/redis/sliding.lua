-- A sliding window is a list of slots, oldest first. A slot has the age of its last call, and its
-- number of calls. Past 32 slots, calls that arrive within a 32nd of the period share a slot, and
-- so count for a little longer. Ages are as of the moment when the key had `life` left to live, so
-- the key's time to live is the clock.
local function read_slots(key, period, ttl)
  local stored = redis.call('HMGET', key, 'slots', 'opened', 'life')
  local passed = stored[1] and stored[3] - ttl or 0
  local slots = { used = 0, period = period, opened = (stored[2] or 0) + passed }
  for age, count in string.gmatch(stored[1] or '', '(%d+):(%d+)') do
    if age + passed <= period then
      slots[#slots + 1] = { math.max(age + passed, 0), tonumber(count) }
      slots.used = slots.used + count
    end
  end
  return slots
end

local function add_old_calls(slots, calls, age)
  local at = 1
  while slots[at] and slots[at][1] > age do
    at = at + 1
  end
  table.insert(slots, at, { age, calls })
  slots.used = slots.used + calls
end

-- A refund comes out of the oldest slots, so that no remaining call expires early.
local function resize_slots(slots, used)
  local change = used - slots.used
  if change > 0 and #slots >= 32 and slots.opened < slots.period / 32 then
    slots[#slots] = { 0, slots[#slots][2] + change }
  elseif change > 0 then
    slots[#slots + 1], slots.opened = { 0, change }, 0
  end
  while change < 0 do
    local refund = math.min(slots[1][2], -change)
    slots[1][2], change = slots[1][2] - refund, change + refund
    if slots[1][2] == 0 then
      table.remove(slots, 1)
    end
  end
  slots.used = used
end

-- Setting the time to live loses the time that has passed since it was read. So that is done only
-- when less than `least_life` is left, and not at each write.
local function write_slots(key, slots, ttl, least_life, shares)
  local text, life = {}, ttl < least_life and 2 * least_life or ttl
  for i, slot in ipairs(slots) do
    text[i] = string.format('%d:%d', slot[1], slot[2])
  end
  redis.call('HSET', key, 'slots', table.concat(text, ' '), 'opened', string.format('%d', slots.opened),
    'life', string.format('%d', life), 'shares', shares)
  if life ~= ttl then
    redis.call('PEXPIRE', key, string.format('%d', life))
  end
end

local function until_one_is_free(slots)
  return math.max(slots.period - (slots[1] and slots[1][1] or 0), 1)
end

