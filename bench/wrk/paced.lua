-- Plays a tape at a fixed arrival rate. A request that finds every connection busy waits, and its
-- time still counts from when it was due.
--
-- args  tape, bytes a request, requests a second, when the first is due (ms), log
-- log   a line for each answer: the request's number, when the answer came (µs after the first was due), status
-- luacheck: globals init delay request response
local clock = require('clock')
local tape = require('tape')

local next_request, rate, began, log
-- wrk asks for one request to inspect, and never sends it.
local scheduled, sent = 0, -1

function init(args)
  next_request = tape(args[1], tonumber(args[2]), 0)
  rate, began, log = tonumber(args[3]), tonumber(args[4]), assert(io.open(args[5], 'w'))
end

-- wrk's timers tick in whole milliseconds, so the schedule does too, and nothing leaves early.
function delay()
  local due = began + math.floor(scheduled * 1000 / rate)
  scheduled = scheduled + 1
  return math.max(0, due - math.floor(clock()))
end

-- wrk does not say which request an answer belongs to, but the node echoes this header.
function request()
  local numbered = next_request():gsub('\r\n', '\r\nx-request-id: ' .. sent .. '\r\n', 1)
  sent = sent + 1
  return numbered
end

function response(status, headers)
  log:write(string.format('%s %d %d\n', headers['x-request-id'], (clock() - began) * 1000, status))
end
