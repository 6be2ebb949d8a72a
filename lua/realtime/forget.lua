#!lua flags=allow-oom
-- Removes what the ledger keeps of a topic that has no members.
--
-- KEYS   last seen, changes
-- ARGV   the fields of its members
-- reply  1
local each = require('each')

return each(2, function(first, arg)
  redis.call('DEL', KEYS[first + 1])
  local at = 1
  while at <= #arg do
    local field
    field, at = struct.unpack('>I2c0', arg, at)
    redis.call('ZREM', KEYS[first + 2], field)
  end
  return 1
end)
