-- Sends each request of a tape exactly once, and keeps the session IDs that come back.
--
-- args    tape, bytes a request, number of requests, the right status, file for the IDs
-- prints  one line of JSON, last
-- luacheck: globals init request response
local clock = require('clock')
local tape = require('tape')

-- wrk cannot leave a connection idle, so those that find the tape finished ask this.
local FILLER, FILLER_ANSWER = 'GET /healthz HTTP/1.1\r\nHost: bench\r\n\r\n', 'ok\n'

local next_request, count, right_status, ids, began
-- wrk asks for one request to inspect, and never sends it.
local sent, answered, errors = -1, 0, 0

function init(args)
  next_request = tape(args[1], tonumber(args[2]), 0)
  count, right_status, ids = tonumber(args[3]), tonumber(args[4]), assert(io.open(args[5], 'w'))
end

function request()
  sent = sent + 1
  if sent == 1 then
    began = clock()
  end
  return (sent == 0 or sent > count) and FILLER or next_request()
end

function response(status, _, body)
  if body == FILLER_ANSWER then
    return
  end
  answered = answered + 1
  local id = body:match('"session_id":"([^"]+)"')
  if status ~= right_status then
    errors = errors + 1
  elseif id then
    ids:write(id, '\n')
  end
  if answered == count then
    ids:close()
    print(string.format('{"answered": %d, "seconds": %f, "p99_ms": null, "errors": %d}',
      answered, (clock() - began) / 1000, errors))
    os.exit(0)
  end
end
