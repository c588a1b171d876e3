-- A counter is a hash. `used` and `period` are as every release has them. `shares` is a head and then
-- each pod's share, packed as doubles, which is Lua's own number format.
--   head:  the window's period, end and alignment, and the stamp up to which shares are folded
--   share: its id and stamp, what it uses and holds, and how much of each is the pod's correction
local call, pack, unpack_at, sub = redis.call, struct.pack, struct.unpack, string.sub
local HEAD, HEAD_SIZE, SHARE, SHARE_SIZE = '<dddd', 32, '<dddddd', 48
-- In milliseconds.
local HOLD_LIFETIME, FOLD_AFTER, KEEP_EMPTY_FOR, SLACK = 90000, 3600000, 120000, 2000
local NO_KEY, NO_PERIOD = -2, -1

local function whole(number)
  return string.format('%d', number)
end

local function read_counter(key, write)
  local stored, ttl = call('HMGET', key, 'used', 'period', 'shares'), call('PTTL', key)
  local used, period = (stored[1] or 0) + 0, tonumber(stored[2] or '') or NO_PERIOD
  local named_period, ends, aligned, folded, shares, slots = NO_PERIOD, 0, 0, 0, '', nil
  if stored[3] then
    named_period, ends, aligned, folded = unpack_at(HEAD, stored[3])
    shares = sub(stored[3], HEAD_SIZE + 1)
  end
  if write.is_sliding then
    slots = read_slots(key, write.period, ttl)
    used = slots.used
  elseif named_period ~= period then
    -- A release that names no windows has opened this one, or has changed its period.
    ends, aligned = write.now + ttl, 0
  elseif aligned == 1 and ends <= write.now then
    -- The key outlives its window by as long as the write that opened it was under way.
    used, period, aligned, folded, shares = 0, NO_PERIOD, 0, 0, ''
  end
  return {
    key = key, ttl = ttl, used = used, held = 0, period = period, ends = ends, aligned = aligned,
    folded = folded, shares = shares, slots = slots, own = false, block = 0, outcome = 0,
  }
end

-- Takes the writer's share out of the list, and adds up the holds of the pods that live. A call also
-- folds idle shares, whose amounts then stay only in the total. That keeps the list short.
local function open_shares(counter, write)
  local shares, fold_after = counter.shares, FOLD_AFTER
  if write.is_sliding then
    fold_after = math.min(2 * write.period + SLACK, FOLD_AFTER)
  end
  for at = #shares - SHARE_SIZE + 1, 1, -SHARE_SIZE do
    local id, stamp, used, held, used_correction, held_correction = unpack_at(SHARE, shares, at)
    local idle, is_taken_out = (write.stamp - stamp) / 1000, true
    if id == write.id then
      counter.own, counter.held = { stamp, used, held, used_correction, held_correction }, counter.held + held
    elseif held > 0 and idle < HOLD_LIFETIME then
      counter.held, is_taken_out = counter.held + held, false
    elseif write.is_call and idle > fold_after then
      counter.folded = math.max(counter.folded, stamp)
    else
      is_taken_out = false
    end
    if is_taken_out then
      shares = sub(shares, 1, at - 1) .. sub(shares, at + SHARE_SIZE)
    end
  end
  counter.shares = shares
end

-- The places in `counter.own`.
local STAMP, USED, HELD, USED_CORRECTION, HELD_CORRECTION = 1, 2, 3, 4, 5

local function add_to_share(counter, used, held)
  local own = counter.own
  own[USED], own[HELD] = own[USED] + used, own[HELD] + held
  counter.used, counter.held = math.max(counter.used + used, 0), counter.held + held
end

local function close_shares(counter, write)
  if counter.own then
    counter.shares = counter.shares .. pack(SHARE, write.id, unpack(counter.own))
  end
end

local function packed_shares(counter)
  return pack(HEAD, counter.period, counter.ends, counter.aligned, counter.folded) .. counter.shares
end

local function save_sliding(counter, write)
  local least_life = math.max(write.period + SLACK, counter.held > 0 and HOLD_LIFETIME or 0)
  resize_slots(counter.slots, counter.used)
  write_slots(counter.key, counter.slots, counter.ttl, least_life, packed_shares(counter))
end

-- Only a call changes the period, since other writes may come from before an edit.
local function save_fixed(counter, write)
  local key, ttl = counter.key, nil
  if counter.used == 0 and counter.held == 0 then
    -- No window is open. The shares stay for a while, so that late writes are still ignored.
    counter.period, counter.aligned, ttl = NO_PERIOD, 0, KEEP_EMPTY_FOR
  elseif counter.period == NO_PERIOD or counter.takes_window or write.is_call and counter.period ~= write.period then
    counter.period, counter.ends, counter.aligned = write.period, write.ends, write.aligned
    ttl = write.period > 0 and write.time_left or -1
  end
  if not ttl then
    return call('HSET', key, 'used', whole(counter.used), 'shares', packed_shares(counter))
  end
  local period = counter.period == NO_PERIOD and '' or whole(counter.period)
  call('HSET', key, 'used', whole(counter.used), 'shares', packed_shares(counter), 'period', period)
  if ttl < 0 then
    call('PERSIST', key)
  else
    call('PEXPIRE', key, whole(ttl))
  end
  counter.ttl = ttl
end

