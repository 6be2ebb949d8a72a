#!lua flags=no-writes
-- Reads the totals of a topic.
--
-- KEYS   book, topic, last seen
-- ARGV   all members; else their names
-- reply  {status, member, total, member, total, …}, where status is settling, how many members there
--        are, and last seen (µs, absent for never). A member that is not there has an empty total.
local clock = require('clock')
local each = require('each')
local ledger = require('ledger')

return each(3, function(first, arg)
  local book, totals, last_seen = unpack(KEYS, first + 1, first + 3)
  local all, at = struct.unpack('B', arg)
  local reply = all == 1 and redis.call('HGETALL', totals) or {}
  while at <= #arg do
    local member
    member, at = struct.unpack('>I2c0', arg, at)
    reply[#reply + 1], reply[#reply + 2] = member, redis.call('HGET', totals, member) or ''
  end
  local status = struct.pack('>BI4', ledger.is_settling(book, clock.now), redis.call('HLEN', totals))
  table.insert(reply, 1, status .. (redis.call('GET', last_seen) or ''))
  return reply
end)
