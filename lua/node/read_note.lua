#!lua flags=no-writes
-- Reads a note of the registry, or a document of the global store.
--
-- KEYS   note
-- reply  the value, or an empty string
local each = require('each')

return each(1, function(first)
  return redis.call('GET', KEYS[first + 1]) or ''
end)
