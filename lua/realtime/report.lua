#!lua flags=allow-oom
-- Records that a node lives. It is the part of `beat.lua` that a node needs which is not the leader.
--
-- KEYS     book
-- ARGV[1]  contributor
-- reply    the checksum of its share
local clock = require('clock')
local each = require('each')

local heard, sum = 'heard:' .. ARGV[1], 'sum:' .. ARGV[1]

return each(1, function(first)
  local stored = redis.call('HMGET', KEYS[first + 1], heard, sum)
  if stored[1] then
    redis.call('HSET', KEYS[first + 1], heard, clock.now)
  end
  return tonumber(stored[2]) or 0
end)
