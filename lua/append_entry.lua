#!lua
-- Adds an entry that no pool caused to a partition's outbox: a status change, or a channel's webhook.
--
-- KEYS     outbox
-- ARGV[1]  the most entries that the outbox holds
-- ARGV     kind, then the payload
-- reply    1
local clock = require('clock')
local each = require('each')

local FORMAT = 1

return each(1, function(first, arg)
  local kind, at = struct.unpack('Bc0', arg)
  -- The header is a step's, so that the age of any entry is read in one way.
  local entry = struct.pack('>BI4I7', FORMAT, 0, clock.now) .. string.sub(arg, at)
  redis.call('XADD', KEYS[first + 1], 'MAXLEN', '~', ARGV[1], '0-*', kind, entry)
  return 1
end)
