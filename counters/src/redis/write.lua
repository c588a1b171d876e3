-- Applies writes, which protocol.rs describes.
-- As in block.rs.
local EXACT_BELOW, FRACTION = 10000, 100

local function read_write(i)
  local action, _, is_reserve, expects_share, is_sliding, aligned, id, stamp, period, ends, time_left, used_correction,
    held_correction, allowance, used, held, block_wanted, block_in_hand = unpack_write(i)
  return {
    action = action, is_call = action == TAKE or action == CHECK, is_reserve = is_reserve == 1,
    expects_share = expects_share == 1, is_sliding = is_sliding == 1, id = id, stamp = stamp,
    now = math.floor(stamp / 1000), period = period, ends = ends, aligned = aligned, time_left = time_left,
    used_correction = used_correction, held_correction = held_correction, allowance = allowance,
    used = used, held = held, block_wanted = block_wanted, block_in_hand = block_in_hand,
  }
end

-- Whether the stored window opened after the write's window had ended. Where windows start with a
-- call, that call may have been sent a moment before the end, which a backup has to allow for.
local function is_window_over(counter, write)
  local slack = write.action == RESTORE and write.aligned == 0 and math.min(write.period / 2, SLACK) or 0
  return counter.period == write.period and write.period > 0 and write.ends <= counter.ends - write.period + slack
end

local function verdict(counter, write)
  local needed, left = write.is_reserve and 1 or write.used, write.allowance - counter.used
  return (not write.is_call or needed == 0) and FITS or needed > left and USED_UP or needed > left - counter.held and ALL_HELD or FITS
end

-- Makes the write's correction, and returns its outcome so far.
local function correct(counter, write, backup)
  if is_window_over(counter, write) then
    open_shares(counter, write)
    return WINDOW_OVER
  end
  local restored_used, restored_held
  if write.action == RESTORE then
    restored_used, restored_held = merge_backup(counter, write, backup)
  end
  open_shares(counter, write)
  if not counter.own and write.expects_share then
    return SHARE_MISSING
  elseif counter.own and counter.own[STAMP] >= write.stamp then
    return SUPERSEDED
  end
  local own = counter.own or { 0, 0, 0, 0, 0 }
  counter.own = own
  if restored_used then
    add_to_share(counter, restored_used - own[USED], restored_held - own[HELD])
  else
    add_to_share(counter, write.used_correction - own[USED_CORRECTION], write.held_correction - own[HELD_CORRECTION])
  end
  own[STAMP], own[USED_CORRECTION], own[HELD_CORRECTION] = write.stamp, write.used_correction, write.held_correction
  return verdict(counter, write)
end

local function grant(counter, write)
  if write.action == TAKE then
    add_to_share(counter, write.used, write.held)
    counter.outcome = GRANTED
  end
  local left = write.allowance - counter.used - counter.held
  if write.block_wanted > 0 and left > EXACT_BELOW and write.action ~= CHECK then
    counter.block = math.max(math.min(write.block_wanted, math.floor(left / FRACTION) - write.block_in_hand), 0)
    add_to_share(counter, counter.block, 0)
  end
end

-- The writes of one call are granted together or not at all.
local function apply(first, last)
  if grant_if_usual(first, last) then
    return
  end
  local steps, all_fit = {}, true
  for i = first, last do
    local write = read_write(i)
    local counter = read_counter(KEYS[i], write)
    counter.outcome = correct(counter, write, ARGV[i + 2])
    steps[#steps + 1], all_fit = { write, counter }, all_fit and counter.outcome == FITS
  end
  for i = first, last do
    local write, counter = unpack(steps[i - first + 1])
    if all_fit then
      grant(counter, write)
    end
    -- A refused call makes no key, or a flood of refusals would fill Redis.
    if write.is_call and counter.ttl == NO_KEY and counter.used == 0 and counter.held == 0 then
      counter.own = false
    end
    close_shares(counter, write)
    if counter.own and counter.outcome < SUPERSEDED then
      (write.is_sliding and save_sliding or save_fixed)(counter, write)
    end
    local time_left = counter.slots and until_one_is_free(counter.slots) or counter.ttl
    replies[i] = pack(REPLY, counter.outcome, counter.used, counter.held, counter.block, time_left) .. packed_shares(counter)
  end
end

local count, first = #writes / WRITE_SIZE, 1
if ARGV[2] ~= '' and call('HMGET', KEYS[count + 1], 'id')[1] ~= ARGV[2] then
  return redis.error_reply('LOST Redis has lost data')
end
for last = 1, count do
  if ends_its_call(last) then
    local has_worked, failure = pcall(apply, first, last)
    for place = first, has_worked and 0 or last do
      replies[place] = { type(failure) == 'table' and failure.err or failure }
    end
    first = last + 1
  end
end
return replies
