#!lua flags=allow-oom
-- For the released `Registry::may_take_over`. Nodes of the release before run it on the same record as fence/.
--
-- KEYS   the home's promise record
-- ARGV   term, the lease's beat as just read, period (µs), the lease has run out, the lease is revoked
-- reply  1 yes, and no promise will be given from now on; 0 not yet
local clock = require('clock')
local each = require('each')

-- Another process may have come from a snapshot or a replica, and lack the last promise.
local info = redis.pcall('INFO', 'server')
local process = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''

return each(1, function(first, arg)
  local key = KEYS[first + 1]
  local term, beat, period, run_out, revoked = struct.unpack('>I7I7I7BB', arg)
  local stored = redis.call('HMGET', key, 'term', 'promised_until', 'taking', 'process')
  local known_term, promised_until, taking = tonumber(stored[1]) or 0, tonumber(stored[2]), tonumber(stored[3])
  if known_term > term then
    return 0
  elseif known_term < term or stored[4] ~= process then
    -- A lost record, or another successor before this one, may have promised a moment ago.
    promised_until, taking = clock.now + period, -1
  end

  local free = clock.now >= promised_until
  if revoked == 1 or run_out == 1 and free then
    taking = math.max(taking, beat)
  elseif beat > taking then
    -- The lease has moved on, so an attempt on the older beat can only fail.
    taking = -1
  end
  redis.call('HSET', key, 'term', term, 'promised_until', promised_until, 'taking', taking, 'process', process)
  return free and (revoked == 1 or run_out == 1) and 1 or 0
end)
