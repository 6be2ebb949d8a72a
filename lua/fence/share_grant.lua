#!lua flags=allow-oom
-- Passes a grant from the node that earned it to the region's others, without a clock: every call draws a count, and
-- a grant says how much of it was left after a certain count.
--
-- KEYS   the home's shared grant
-- ARGV   nonce, the home has just been served, epoch; then perhaps a grant: life, count, time left (µs)
-- reply  life, count, the count at which the home was last served; then the latest grant of that epoch, if any
local each = require('each')
local life = require('life')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local nonce, has_served, epoch, at = struct.unpack('>c8Bc4', arg)
  local own_life, count = life.of(key, nonce), redis.call('HINCRBY', key, 'count', 1)
  local latest, served = unpack(redis.call('HMGET', key, 'grant', 'served'))
  local offered, prefix = epoch .. string.sub(arg, at), epoch .. own_life
  local function count_of(grant)
    return grant and string.sub(grant, 1, #prefix) == prefix and struct.unpack('>I7', grant, #prefix + 1) or 0
  end
  if count_of(offered) >= math.max(count_of(latest), 1) then
    latest, served = offered, has_served == 1 and count or served
    redis.call('HSET', key, 'grant', latest, 'served', served or 0)
  end
  return struct.pack('>c16I7I7', own_life, count, served or 0) .. (count_of(latest) > 0 and string.sub(latest, 5) or '')
end)
