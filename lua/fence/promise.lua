#!lua flags=allow-oom
-- The successor promises not to take a home over for one period. The record binds all its nodes.
--
-- KEYS   the home's record of promises
-- ARGV   term, period (µs), the server is overdue
-- reply  1 promised; 0 the record is closed, or is not sure that it is open
local each = require('each')
local promises = require('promises')

return each(1, function(first, arg)
  local term, period, is_overdue = struct.unpack('>I7I7B', arg)
  local record = promises.read(KEYS[first + 1])
  if not promises.is_sure(record, term) or promises.is_closed(record, term) then
    return 0
  end
  promises.count(record, period, is_overdue == 1)
  return 1
end)
