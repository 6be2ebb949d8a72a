#!lua flags=allow-oom
-- Any region promises not to begin serving a home for one period. It needs no sure record, since the region waits
-- this out before it opens the home's gates.
--
-- KEYS   the home's record of promises
-- ARGV   term, period (µs), the server is overdue
-- reply  1 promised; 0 the record is closed
local each = require('each')
local promises = require('promises')

return each(1, function(first, arg)
  local term, period, is_overdue = struct.unpack('>I7I7B', arg)
  local record = promises.read(KEYS[first + 1])
  if promises.is_closed(record, term) then
    return 0
  end
  redis.call('HSET', record.key, 'abstained', promises.count(record, period, is_overdue == 1))
  return 1
end)
