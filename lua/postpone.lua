#!lua flags=allow-oom
-- Files a pool for its next visit if all its sessions are plainly live, as nearly all due pools' are.
-- Anything else is left to sweep.lua.
--
-- KEYS   gate, expiry index, pool
-- ARGV   the pool's name, mirrored, TTL (µs), lifetime (µs)
-- reply  1 filed; 0 look closer
local clock = require('clock')
local each = require('each')
local gates = require('gates')

local now = clock.now
local GROUP = 2

return each(3, function(first, arg)
  local name, mirrored, ttl, lifetime = struct.unpack('>c16BI7I7', arg)
  local key, least_era = KEYS[first + 3], gates.least_era(KEYS[first + 1], mirrored, now)
  if not least_era or redis.call('HLEN', key) > 10 then
    return 0
  end
  local fields, due, count = redis.call('HGETALL', key), now + gates.LONGEST_WAIT, 0
  for i = 1, #fields, 2 do
    if #fields[i] == 16 then
      local seen, started, _, flags = struct.unpack('>I7I7I5B', fields[i + 1])
      due = math.min(due, flags % 4 >= GROUP and 0 or seen + ttl, lifetime > 0 and started + lifetime or due)
      count = count + 1
    elseif fields[i] == 'm' and struct.unpack('>I4', fields[i + 1]) < least_era then
      return 0
    end
  end
  if count == 0 or due <= now then
    return 0
  end
  redis.call('ZADD', KEYS[first + 2], due, name)
  return 1
end)
