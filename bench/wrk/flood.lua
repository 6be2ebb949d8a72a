-- Plays a tape from where the last run stopped: as fast as the server answers, or at random moments. It defines no
-- `response`, so wrk only counts statuses.
--
-- args    tape, bytes a request, file that keeps the position, and perhaps a connection's mean rest (ms)
-- prints  one line of JSON, last
-- luacheck: globals setup init delay request done position bookmark
local tape = require('tape')

local worker, next_request

function setup(thread)
  worker = thread
end

function init(args)
  bookmark = args[3]
  position = assert(io.open(bookmark)):read('*n')
  next_request = tape(args[1], tonumber(args[2]), position)
  if args[4] then
    local mean = tonumber(args[4])
    math.randomseed(position + 1)
    -- wrk's timers tick in whole milliseconds.
    function delay()
      return math.floor(0.5 - mean * math.log(1 - math.random()))
    end
  end
end

function request()
  position = position + 1
  return next_request()
end

function done(summary, latency)
  local file, errors = assert(io.open(worker:get('bookmark'), 'w')), summary.errors
  file:write(string.format('%d', worker:get('position')))
  file:close()
  print(string.format('{"answered": %d, "seconds": %f, "p99_ms": %f, "errors": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(99) / 1000,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
