#!lua flags=allow-oom
-- Makes a partition forget which Redis process it was last maintained in, so that its pools count as outdated.
--
-- KEYS   gate
-- reply  1 forgotten; 0 there was nothing to forget
local each = require('each')

return each(1, function(first)
  return redis.call('HDEL', KEYS[first + 1], 'process')
end)
