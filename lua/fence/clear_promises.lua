#!lua flags=allow-oom
-- A region that is about to serve a home closes its record for all earlier terms.
--
-- KEYS   the home's record of promises
-- ARGV   term, the count of an abstention that the node has waited out
-- reply  the count of an abstention that may still be running, or 0
local each = require('each')
local promises = require('promises')

return each(1, function(first, arg)
  local term, outwaited = struct.unpack('>I7I7', arg)
  local record = promises.read(KEYS[first + 1])
  local abstained = record.abstained ~= outwaited and record.abstained or 0
  redis.call('HSET', record.key, 'known', math.max(record.known, term), 'abstained', abstained)
  return abstained
end)
