#!lua flags=no-writes
-- Reads a partition's gate as it is now.
--
-- KEYS   gate
-- reply  now, another Redis process last maintained it, and the packed gate; or an empty string
local clock = require('clock')
local each = require('each')
local life = require('life')

return each(1, function(first)
  local packed, process = unpack(redis.call('HMGET', KEYS[first + 1], 'gate', 'process'))
  return packed and struct.pack('>I7B', clock.now, process == life.process and 0 or 1) .. packed or ''
end)
