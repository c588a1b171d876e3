-- A heartbeat on the key in KEYS, by which pods find out that Redis has lost data. `beat` rises with
-- each heartbeat, so a Redis that is empty or has gone back in time shows less than a pod has seen.
-- That pod starts a new epoch, in which `recovery` is above 0 until the pods have restored their counts.
-- ARGV: the epoch's number, id and beat as the pod last saw them, an id for a new epoch, and what the
-- pod is doing. A pod that has seen no epoch gives the number -1. Returns the four fields.
local key, seen_number, seen_id, seen_beat = KEYS[1], tonumber(ARGV[1]), ARGV[2], tonumber(ARGV[3])
local stored = redis.call('HMGET', key, 'number', 'id', 'beat', 'recovery')
local number, id, beat, recovery = tonumber(stored[1] or -1), stored[2], tonumber(stored[3] or 0), tonumber(stored[4] or 0)

if seen_number >= 0 and (number < seen_number or number == seen_number and (id ~= seen_id or beat < seen_beat)) then
  number, id, beat, recovery = seen_number + 1, ARGV[4], 0, 1
elseif number < 0 then
  number, id = 0, ARGV[4]
elseif recovery > 0 and ARGV[5] == 'restoring' then
  recovery = recovery + 1
elseif id == seen_id and ARGV[5] == 'recovered' then
  recovery = 0
end
redis.call('HSET', key, 'number', number, 'id', id, 'beat', string.format('%d', beat + 1), 'recovery', recovery)
return { number, tonumber(id), beat + 1, recovery }
