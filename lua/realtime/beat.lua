#!lua flags=allow-oom
-- Records that a contributor lives. A node's beat also notices outages and finds the dead.
--
-- KEYS     book, changes
-- ARGV[1]  contributor, it has beaten here before, node timeout (µs), region timeout (µs)
-- reply    the checksum of its share, then the dead: contributor, when it was last heard
local clock = require('clock')
local each = require('each')
local ledger = require('ledger')

local now = clock.now
local contributor, veteran, node_timeout, region_timeout = struct.unpack('>Bc0BI7I7', ARGV[1])
-- A region that falls further behind is put right through its checksum.
local KEEP_CHANGES = 30 * clock.SECOND

return each(2, function(first)
  local book = KEYS[first + 1]
  local stored, fields = redis.call('HGETALL', book), {}
  for i = 1, #stored, 2 do
    fields[stored[i]] = tonumber(stored[i + 1])
  end
  if fields['heard:' .. contributor] then
    redis.call('HSET', book, 'heard:' .. contributor, now)
  end
  local reply = struct.pack('>I4', fields['sum:' .. contributor] or 0)
  if string.sub(contributor, 1, 1) ~= 'n' then
    return reply
  end

  if now - (fields.tended or 0) > ledger.GAP then
    fields.floor = now
    redis.call('HSET', book, 'floor', now, 'settled', veteran == 1 and now + node_timeout or 0)
  end
  redis.call('HSET', book, 'tended', now)
  redis.call('ZREMRANGEBYSCORE', KEYS[first + 2], 0, now - KEEP_CHANGES)
  for name, heard in pairs(fields) do
    local other, kind = string.match(name, '^heard:((.).*)')
    local timeout = kind == 'n' and node_timeout or region_timeout
    if other and other ~= contributor and now - math.max(heard, fields.floor) > timeout then
      reply = reply .. struct.pack('>Bc0I7', #other, other, heard)
    end
  end
  return reply
end)
