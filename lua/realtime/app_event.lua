#!lua flags=allow-oom
-- Adds an event for an app's webhook to the outbox.
--
-- KEYS     outbox
-- ARGV[1]  the most entries that the outbox holds
-- ARGV     the event
-- reply    1
local clock = require('clock')
local each = require('each')

local FORMAT = 1

return each(1, function(first, arg, item)
  local entry = struct.pack(layout('entry'), FORMAT, 0, clock.now + item) .. arg
  redis.call('XADD', KEYS[first + 1], 'MAXLEN', '~', ARGV[1], '0-*', 'app', entry)
  return 1
end)
