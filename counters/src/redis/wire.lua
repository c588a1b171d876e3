-- What the script is sent and what it returns. KEYS has a counter for each write, and then the epoch's
-- key if ARGV[2] is the epoch to expect. ARGV[1] has the writes, packed as writes.rs packs them. If they
-- restore, their backups follow in ARGV. A write's reply is REPLY, and then the counter's head and
-- shares. If a write meets an error, each write of its call gets a list with the message instead.
local WRITE, WRITE_SIZE, REPLY = '<BBBBBBdddddddddddd', 102, '<Bdddd'
local TAKE, CHECK, RESTORE = 1, 2, 3
local GRANTED, FITS, USED_UP, ALL_HELD, SUPERSEDED, SHARE_MISSING, WINDOW_OVER = 0, 1, 2, 3, 4, 5, 6
local writes, replies = ARGV[1], {}

local function unpack_write(i)
  return unpack_at(WRITE, writes, (i - 1) * WRITE_SIZE + 1)
end

local function ends_its_call(i)
  return string.byte(writes, (i - 1) * WRITE_SIZE + 2) == 1
end

