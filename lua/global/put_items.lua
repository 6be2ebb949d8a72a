#!lua
-- Writes a pool's mirror items, each unless the stored one outranks it.
--
-- KEYS   the collection's set of pools, the pool's hash
-- ARGV   the pool's name, then items: handle, value (which starts with its 28-digit rank)
-- reply  1
local each = require('each')

local RANK = 28

return each(2, function(first, arg)
  local key = KEYS[first + 2]
  local name, at = struct.unpack('c16', arg)
  local is_listed = false
  while at <= #arg do
    local handle, value
    handle, value, at = struct.unpack('>c16I4c0', arg, at)
    local stored = redis.call('HGET', key, handle)
    -- A pool that has an item is in the set.
    is_listed = is_listed or stored or redis.call('SADD', KEYS[first + 1], name)
    if not stored or string.sub(stored, 1, RANK) <= string.sub(value, 1, RANK) then
      redis.call('HSET', key, handle, value)
    end
  end
  return 1
end)
