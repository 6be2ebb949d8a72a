#!lua flags=allow-oom
-- Drops a partition's oldest entries, and measures what is left.
--
-- KEYS   outbox
-- ARGV   how many entries to keep (0 for all)
-- reply  {entries, bytes}; each is 0 where Redis does not say
local each = require('each')
local work = require('work')

local function number(reply)
  return type(reply) == 'number' and reply or 0
end

return each(1, function(first, arg)
  local key, kept = KEYS[first + 1], struct.unpack('>I4', arg)
  if kept > 0 then
    work.spent = work.spent + redis.call('XTRIM', key, 'MAXLEN', kept)
  end
  local entries = number(redis.pcall('XLEN', key))
  work.spent = work.spent + entries / 100
  return { entries, number(redis.pcall('MEMORY', 'USAGE', key, 'SAMPLES', 0)) }
end)
