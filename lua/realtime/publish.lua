#!lua flags=allow-oom
-- Publishes a message to the nodes that listen to a topic. On a Cluster the keys send all of a topic's
-- messages through one shard, which keeps their order.
--
-- KEYS   recent messages, the topic's cached message
-- ARGV   topic, its weight, when the message was triggered (µs), how long to cache it (ms, 0 for not),
--        it may have come before, then the message
-- reply  1
local clock = require('clock')
local each = require('each')

-- A node that has lost its subscription finds in these how much it has missed.
local RECENT = 2048

return each(2, function(first, arg)
  local recent, cached = KEYS[first + 1], KEYS[first + 2]
  local topic, weight, triggered, keep, is_repeat, at = struct.unpack('>I2c0I4I7I4B', arg)
  local message = string.sub(arg, at)
  if keep > 0 then
    local stored = redis.call('GET', cached)
    if not stored or struct.unpack('>I7', stored) < triggered then
      redis.call('SET', cached, struct.pack('>I7', triggered) .. message, 'PX', keep)
    elseif is_repeat == 1 then
      return 1
    end
  end
  redis.call('PUBLISH', 'hw1:topic:' .. topic, message)
  if redis.call('LPUSH', recent, struct.pack('>I7I4', clock.now, weight)) > 2 * RECENT then
    redis.call('LTRIM', recent, 0, RECENT - 1)
  end
  return 1
end)
