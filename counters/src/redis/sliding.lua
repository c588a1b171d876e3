-- A sliding window is a list of slots, oldest first. A slot has the age of its last call, and its
-- number of calls. Past 32 slots, calls that arrive within a 32nd of the period share a slot, and
-- so count for a little longer. Ages are as of the last write, and the key's time to live tells how
-- long ago that was.
local function read_slots(key, period)
  local stored = redis.call('HMGET', key, 'slots', 'opened', 'life')
  local passed = stored[1] and stored[3] - redis.call('PTTL', key) or 0
  local slots = { used = 0, period = tonumber(period), opened = (stored[2] or 0) + passed }
  for age, count in string.gmatch(stored[1] or '', '(%d+):(%d+)') do
    if age + passed <= slots.period then
      slots[#slots + 1] = { age + passed, tonumber(count) }
      slots.used = slots.used + count
    end
  end
  return slots
end

-- A refund comes out of the oldest slots, so that no remaining call expires early.
local function add_to_slots(key, slots, calls)
  slots.used = slots.used + calls
  if calls > 0 and #slots >= 32 and slots.opened < slots.period / 32 then
    slots[#slots] = { 0, slots[#slots][2] + calls }
  elseif calls > 0 then
    slots[#slots + 1], slots.opened = { 0, calls }, 0
  end
  local text = {}
  for _, slot in ipairs(slots) do
    local refund = math.min(slot[2], math.max(-calls, 0))
    calls = calls + refund
    if slot[2] > refund then
      text[#text + 1] = string.format('%d:%d', slot[1], slot[2] - refund)
    end
  end
  local life = string.format('%d', slots.period + 1)
  redis.call('HSET', key, 'slots', table.concat(text, ' '), 'opened', slots.opened, 'life', life)
  redis.call('PEXPIRE', key, life)
end

local function until_one_is_free(slots)
  return math.max(slots.period - (slots[1] and slots[1][1] or 0), 1)
end

