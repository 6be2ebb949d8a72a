#!lua flags=allow-oom
-- Publishes a message to the nodes that listen to a topic. The key is not touched: on a Cluster it
-- sends all of a topic's messages through one shard, which keeps their order.
--
-- KEYS   book
-- ARGV   topic, then the message
-- reply  1
local each = require('each')

return each(1, function(_, arg)
  local topic, at = struct.unpack('>I2c0', arg)
  redis.call('PUBLISH', 'hw1:topic:' .. topic, string.sub(arg, at))
  return 1
end)
