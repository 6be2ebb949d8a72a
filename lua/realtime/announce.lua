#!lua flags=allow-oom
-- Moves the departures and counts that `contribute.lua` has postponed, and that are due, to the outbox.
--
-- KEYS     postponed announcements, outbox
-- ARGV[1]  the most entries that the outbox holds
-- reply    1
local clock = require('clock')
local each = require('each')

local FORMAT, MOST = 1, 500

return each(2, function(first)
  local postponed, outbox = KEYS[first + 1], KEYS[first + 2]
  local due = redis.call('ZRANGEBYSCORE', postponed, 0, clock.now, 'LIMIT', 0, MOST)
  for _, field in ipairs(due) do
    local topic, at = struct.unpack('>I2c0', field)
    local member = string.sub(field, at)
    local entry =
      struct.pack(layout('entry topic crossing'), FORMAT, 0, clock.now, #topic, topic, #member, member, 0)
    redis.call('XADD', outbox, 'MAXLEN', '~', ARGV[1], '0-*', 'ledger', entry)
  end
  if #due > 0 then
    redis.call('ZREM', postponed, unpack(due))
  end
  return 1
end)
