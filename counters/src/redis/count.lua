-- Charges calls whose windows the gateway knows to be open, with one command for each counter.
-- KEYS has every call's counters. ARGV[1] has each one's calls, negated unless it is its call's last.
-- Returns each counter's use. A call that meets a new window, a spent limit or an error is undone
-- and has zeros, and take.lua decides it. Both lists are packed as doubles, which is Lua's own form.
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
