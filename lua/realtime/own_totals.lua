#!lua flags=no-writes
-- Reads this region's own totals, for another region: a page of those that changed, or named ones.
--
-- KEYS   book, changes, own totals
-- ARGV   changed after (µs), then fields to read instead
-- reply  {} while the partition is settling; else {status, field, total, field, total, …}, where status
--        is the time of the last change read, whether more follow, and the checksum of all own totals
local clock = require('clock')
local each = require('each')
local ledger = require('ledger')

local PAGE = 500

return each(3, function(first, arg)
  local book, changes, own = unpack(KEYS, first + 1, first + 3)
  if ledger.is_settling(book, clock.now) == 1 then
    return {}
  end
  local cursor, at = struct.unpack('>I7', arg)
  local fields, more = {}, 0
  while at <= #arg do
    fields[#fields + 1], at = struct.unpack('>I2c0', arg, at)
  end
  if #fields == 0 then
    local page = redis.call('ZRANGEBYSCORE', changes, cursor + 1, '+inf', 'WITHSCORES', 'LIMIT', 0, PAGE)
    if #page > 0 then
      -- The changes of one step share their time, and must travel together.
      fields = redis.call('ZRANGEBYSCORE', changes, cursor + 1, page[#page])
      cursor, more = tonumber(page[#page]), #page == 2 * PAGE and 1 or 0
    end
  end
  local reply = { struct.pack('>I7BI4', cursor, more, tonumber(redis.call('HGET', book, 'sum')) or 0) }
  for i, field in ipairs(fields) do
    reply[2 * i], reply[2 * i + 1] = field, redis.call('HGET', own, field) or ''
  end
  return reply
end)
