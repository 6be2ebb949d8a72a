-- A region's record of what it has promised about a home. It only counts: the nodes measure the periods.
--
-- known           the latest term that this region has acted on
-- term, process   while both are current, the record is sure: it has not lost a closing
-- taking          0 or more once it is closed for that term
-- count           of promises and abstentions
-- for:<µs>        the count of the last one with that period
-- wanted          the count of the last one for a server that was not overdue
-- abstained       the count of the last abstention, until the region has waited it out
-- promised_until  by Redis's clock, for the region's nodes of the release before. They write it too
-- counted_until   the last value of that which needs no heed, since its promise is counted or over
local clock = require('clock')
local life = require('life')

local promises = { CLOSED = 2 ^ 52 }

function promises.read(key)
  local stored, record = redis.call('HGETALL', key), { key = key }
  for i = 1, #stored, 2 do
    record[stored[i]] = stored[i] == 'process' and stored[i + 1] or tonumber(stored[i + 1])
  end
  record.known = math.max(record.known or 0, record.term or 0)
  return record
end

function promises.is_sure(record, term)
  return record.term == term and record.process == life.process
end

function promises.is_closed(record, term)
  return record.known > term or record.term == term and record.taking >= 0
end

-- Keeps nodes of the release before from taking over within the period.
function promises.date(record, period)
  local ends = clock.now + period
  if ends > (record.promised_until or 0) then
    record.promised_until, record.counted_until = ends, ends
    redis.call('HSET', record.key, 'promised_until', ends, 'counted_until', ends)
  end
end

function promises.count(record, period, is_overdue)
  local count = redis.call('HINCRBY', record.key, 'count', 1)
  redis.call('HSET', record.key, string.format('for:%d', period), count, is_overdue and 'count' or 'wanted', count)
  promises.date(record, period)
  return count
end

return promises
