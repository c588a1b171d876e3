-- A short cut for the usual call: it has a known cost that fits, this pod's share is in each of its
-- windows, and there is nothing to correct, hold, fold or take ahead. The result is that of `apply` in
-- write.lua, for two thirds of Redis's time, since no tables are built.

-- The place of the pod's share, if it has one and every share can be left as it is.
local function place_of_share(shares, own_id, now)
  local place
  for at = HEAD_SIZE + 1, #shares, SHARE_SIZE do
    local id, stamp, _, held = unpack_at('<dddd', shares, at)
    if held ~= 0 or now - stamp > FOLD_AFTER * 1000 then
      return nil
    end
    place = id == own_id and at or place
  end
  return place
end

-- Grants the writes from `i` to `last`, or changes nothing and returns false. Each call of this checks
-- one write, and saves it once the later ones have been found to be usual too.
local function grant_if_usual(i, last)
  local action, _, is_reserve, expects_share, is_sliding, _, id, stamp, write_period, write_ends, _, used_correction,
    held_correction, allowance, cost, _, block_wanted = unpack_write(i)
  if action ~= TAKE or expects_share == 0 or is_reserve + is_sliding + block_wanted > 0 or cost == 0 then
    return false
  end
  local key = KEYS[i]
  local stored = call('HMGET', key, 'used', 'period', 'shares')
  local shares = stored[3]
  local at = shares and place_of_share(shares, id, stamp)
  if not at then
    return false
  end
  local used, period, ends, aligned, folded = (stored[1] or 0) + cost, unpack_at(HEAD, shares)
  local _, own_stamp, own_used, _, own_used_correction, own_held_correction = unpack_at(SHARE, shares, at)
  local is_same_window = period == write_period and period == tonumber(stored[2])
    and (period == 0 or write_ends > ends - period) and (aligned == 0 or stamp < ends * 1000)
  local is_next_write = own_stamp < stamp and own_used_correction == used_correction and own_held_correction == held_correction
  if not (is_same_window and is_next_write and used <= allowance) or i < last and not grant_if_usual(i + 1, last) then
    return false
  end
  local own = pack(SHARE, id, stamp, own_used + cost, 0, used_correction, held_correction)
  shares = sub(shares, 1, at - 1) .. own .. sub(shares, at + SHARE_SIZE)
  call('HSET', key, 'used', whole(used), 'shares', shares)
  replies[i] = pack(REPLY, GRANTED, used, 0, 0, call('PTTL', key)) .. shares
  return true
end

