-- Merges a pod's backup into the counter. Of two copies of a share the later one wins, so backups give
-- the same count in any order, however often they come, and before or after new calls.
local BACKUP_HEAD, BACKUP_HEAD_SIZE, BACKUP_SHARE, BACKUP_SHARE_SIZE = '<ddddd', 40, '<ddd', 24

-- Returns what the pod's own share is to use and hold.
local function merge_backup(counter, write, backup)
  local own_used, own_held, backup_base, backup_folded, age = unpack_at(BACKUP_HEAD, backup)
  local shares, base, was_empty = {}, counter.used, counter.shares == ''
  local has_lost_data, restored = was_empty or backup_folded > counter.folded, 0
  for at = 1, #counter.shares, SHARE_SIZE do
    local id, stamp, used = unpack_at(SHARE, counter.shares, at)
    base = base - used
    if backup_folded <= counter.folded or stamp > backup_folded then
      shares[id] = sub(counter.shares, at, at + SHARE_SIZE - 1)
    end
  end
  for at = BACKUP_HEAD_SIZE + 1, #backup, BACKUP_SHARE_SIZE do
    local id, stamp, used = unpack_at(BACKUP_SHARE, backup, at)
    local stored_stamp, stored_used = counter.folded, 0
    if shares[id] then
      stored_stamp, stored_used = select(2, unpack_at(SHARE, shares[id]))
    end
    if stamp > stored_stamp then
      shares[id], has_lost_data = pack(SHARE, id, stamp, used, 0, 0, 0), true
      restored = restored + math.max(used - stored_used, 0)
    end
  end
  if not has_lost_data then
    return own_used, own_held
  end

  if counter.slots and restored > 0 then
    add_old_calls(counter.slots, restored, math.min(age, write.period))
  end
  -- The base only rises, except in a sliding window, where it falls as calls expire.
  if was_empty or backup_folded > counter.folded then
    base, counter.folded = backup_base, backup_folded
  elseif backup_folded == counter.folded then
    base = (write.is_sliding and math.min or math.max)(base, backup_base)
  end
  local list, used = {}, base
  for _, share in pairs(shares) do
    list[#list + 1], used = share, used + select(3, unpack_at(SHARE, share))
  end
  -- A count with no shares is a release's, which restores the whole count and not its own part.
  counter.shares, counter.used = table.concat(list), math.max(used, was_empty and counter.used or 0)
  -- A window that was opened after the loss gives way to the one that was lost.
  counter.takes_window = write.period == counter.period and write.ends < counter.ends - SLACK
  return own_used, own_held
end

