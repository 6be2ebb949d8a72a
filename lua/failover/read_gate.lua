#!lua flags=no-writes
-- Reads a partition's gate as it is now.
--
-- KEYS   gate
-- reply  now and the packed gate, or an empty string
local clock = require('clock')
local each = require('each')

return each(1, function(first)
  local packed = redis.call('HGET', KEYS[first + 1], 'gate')
  return packed and struct.pack('>I7', clock.now) .. packed or ''
end)
