#!lua flags=no-writes
-- Says which topics had messages in the last moments.
--
-- KEYS     recent messages
-- ARGV[1]  the greatest age, and the least (µs)
-- reply    the topics' weights, one for each message
local clock = require('clock')
local each = require('each')

local oldest, youngest = struct.unpack('>I7I7', ARGV[1])

return each(1, function(first)
  local weights = {}
  for _, entry in ipairs(redis.call('LRANGE', KEYS[first + 1], 0, -1)) do
    local age = clock.now - struct.unpack('>I7', entry)
    if age > oldest then
      break
    elseif age >= youngest then
      weights[#weights + 1] = string.sub(entry, 8)
    end
  end
  return table.concat(weights)
end)
