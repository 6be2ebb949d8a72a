#!lua flags=allow-oom
-- Deletes a document, unless it has changed since it was read.
--
-- KEYS   document
-- ARGV   the expected value
-- reply  1 deleted; 0 it holds something else
local each = require('each')

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  return redis.call('GET', key) == arg and redis.call('DEL', key) or 0
end)
