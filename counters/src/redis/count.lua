-- Charges calls whose windows the gateway knows to be open, with one command for each counter. KEYS
-- has every call's counters. ARGV[1] has each counter's limit, negated unless the counter is the
-- last of its call. Returns each counter's count. A call that meets a new window, a used-up limit
-- or an error is undone and gets zeros, and take.lua then decides it. Both lists are packed as
-- doubles, which is Lua's own number format.
local try, keys, form = redis.pcall, KEYS, '<' .. string.rep('d', #KEYS)
local numbers, first, fits = { struct.unpack(form, ARGV[1]) }, 1, true

for i = 1, #keys do
  local count, calls = try('HINCRBY', keys[i], 'used', '1'), numbers[i]
  numbers[i] = count
  fits = fits and type(count) == 'number' and count > 1 and (count <= calls or count <= -calls)
  if calls > 0 then
    for own = first, fits and 0 or i do
      if numbers[own] == 1 then
        try('PEXPIRE', keys[own], '0')
      elseif type(numbers[own]) == 'number' then
        try('HINCRBY', keys[own], 'used', '-1')
      end
      numbers[own] = 0
    end
    first, fits = i + 1, true
  end
end
return struct.pack(form, unpack(numbers, 1, #keys))
