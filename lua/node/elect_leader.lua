#!lua flags=allow-oom
-- Picks the one node that does a region's maintenance: the same as before, unless its time has run out or this one is
-- fitter. The others leave word of the peers that they have heard, and get the leader's findings.
--
-- KEYS   leader, findings
-- ARGV   node, it is fit, how long a turn lasts (µs), the tags of the peers heard
-- reply  {1, another node has asked lately, for each peer that was heard lately: tag, age (µs)} for the leader;
--        else {0, its time left (µs), its findings or an empty string}
local clock = require('clock')
local each = require('each')

local now = clock.now

local function word_of_others(key)
  local fields, is_followed, heard = redis.call('HGETALL', key), 0, {}
  for i = 1, #fields, 2 do
    local age = fields[i] ~= 'node' and now - fields[i + 1]
    if age and age >= 0 and age < 2 * clock.SECOND then
      is_followed, heard[#heard + 1] = 1, #fields[i] == 1 and fields[i] .. struct.pack('>I7', age) or ''
    end
  end
  return is_followed, table.concat(heard)
end

return each(2, function(first, arg)
  local key = KEYS[first + 1]
  local node, is_fit, turn, tags = struct.unpack('>c16BI7Bc0', arg)
  local stored = redis.call('HGET', key, 'node')
  if stored then
    local leader, was_fit, ends = struct.unpack(layout('leader'), stored)
    -- A turn that ends later than any could is from before the clock was set back.
    if leader ~= node and now < ends and ends <= now + turn and was_fit >= is_fit then
      local word = { 'asked', now }
      for i = 1, #tags do
        word[2 * i + 1], word[2 * i + 2] = string.sub(tags, i, i), now
      end
      redis.call('HSET', key, unpack(word))
      return { 0, ends - now, redis.call('GET', KEYS[first + 2]) or '' }
    end
  end
  redis.call('HSET', key, 'node', struct.pack(layout('leader'), node, is_fit, now + turn))
  return { 1, word_of_others(key) }
end)
