#!lua flags=no-writes
-- Finds a pool's steps among a page of the outbox entries that the mirror has not acknowledged.
--
-- KEYS   gate, outbox
-- ARGV   the pool's name, the number of the entry to go on after
-- reply  {the number to go on after (0 at the end), step, step, …}
local each = require('each')
local outbox = require('outbox')
local work = require('work')

local PAGE = 50

return each(2, function(first, arg)
  local name, after = struct.unpack('>c16I7', arg)
  after = math.max(after, tonumber(redis.call('HGET', KEYS[first + 1], 'cursor:mirror')) or 0)
  local reply = { 0 }
  repeat
    local entries = redis.call('XRANGE', KEYS[first + 2], string.format('0-%d', after + 1), '+', 'COUNT', PAGE)
    for _, entry in ipairs(entries) do
      local kind, step = unpack(entry[2])
      work.spent = work.spent + work.READ + #step * work.BYTES
      if kind == 'step' and select(4, struct.unpack(layout('entry step'), step)) == name then
        reply[#reply + 1] = step
      end
    end
    after = #entries == PAGE and outbox.number(entries[PAGE]) or 0
  until after == 0 or work.spent >= work.BUDGET
  reply[1] = after
  return reply
end)
