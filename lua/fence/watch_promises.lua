#!lua flags=allow-oom
-- Shows the successor what it has promised since it last looked, and may make its record sure, or close it.
--
-- KEYS   the home's record of promises
-- ARGV   nonce, term, the life and count last seen, the life that the node vouches for (empty for none), close it,
--        the lease's beat, period (µs)
-- reply  life, count, the longest period since (µs), one of those is wanted, sure, closed; empty if the term is over
local clock = require('clock')
local each = require('each')
local life = require('life')
local promises = require('promises')

local function begin_term(record, term)
  for name in pairs(record) do
    if string.find(name, '^for:') then
      record[name] = nil
      redis.call('HDEL', record.key, name)
    end
  end
  redis.call('HSET', record.key, 'known', term)
end

local function settle(record, term, taking, period)
  record.term, record.process, record.taking = term, life.process, taking
  redis.call('HSET', record.key, 'term', term, 'process', life.process, 'taking', taking)
  promises.date(record, period)
end

local function longest_since(record, after)
  local longest = 0
  for name, count in pairs(record) do
    local period = tonumber(string.match(name, '^for:(%d+)'))
    longest = period and count > after and math.max(longest, period) or longest
  end
  return longest
end

-- What is left of a promise that a node of the release before has given.
local function uncounted(record)
  if record.promised_until == record.counted_until then
    return 0
  elseif record.promised_until <= clock.now then
    redis.call('HSET', record.key, 'counted_until', record.promised_until)
  end
  return math.max(record.promised_until - clock.now, 0)
end

return each(1, function(first, arg)
  local nonce, term, seen_life, after, vouched, closes, beat, period = struct.unpack('>c8I7c16I7Bc0BI7I7', arg)
  local record = promises.read(KEYS[first + 1])
  if record.known > term then
    return ''
  elseif record.known < term then
    begin_term(record, term)
  end
  local own_life, earlier = life.of(record.key, nonce), uncounted(record)
  after = seen_life == own_life and after or 0
  -- A node of the release before closes the record first, and may then fail to claim the lease at that beat.
  local taking = record.term == term and record.taking >= beat and record.taking or -1
  if closes == 1 then
    settle(record, term, promises.CLOSED, 0)
  elseif vouched == own_life or promises.is_sure(record, term) and taking ~= record.taking then
    settle(record, term, taking, period)
  end
  local is_wanted = earlier > 0 or (record.wanted or 0) > after
  return struct.pack('>c16I7I7BBB', own_life, record.count or 0, math.max(longest_since(record, after), earlier),
    is_wanted and 1 or 0, promises.is_sure(record, term) and 1 or 0,
    record.term == term and record.taking == promises.CLOSED and 1 or 0)
end)
