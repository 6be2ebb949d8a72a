#!lua flags=allow-oom
-- Sets what a contributor adds to members of one topic, and moves the totals by the difference.
-- The counts are absolute, so a step that is repeated changes nothing.
--
-- KEYS     book, share, own totals, changes, occupied topics, topic, last seen, outbox
-- ARGV[1]  the most entries that the outbox holds
-- ARGV     contributor; only if it was last heard at this time (µs, 0 for regardless); announce; listed;
--          how long to keep last seen (ms, 0 for not); topic; then members: name, weight, count, info
-- reply    1 done; 0 the contributor has been heard since
local clock = require('clock')
local each = require('each')

local FORMAT, MODULUS = 1, 2 ^ 32

-- A total is stored as its count, then the member's info. Returns the count before and after.
local function move(key, field, change, info)
  local stored = redis.call('HGET', key, field)
  local before = stored and struct.unpack('>I4', stored) or 0
  local after = math.max(before + change, 0)
  if after == 0 then
    redis.call('HDEL', key, field)
  else
    redis.call('HSET', key, field, struct.pack('>I4', after) .. (stored and string.sub(stored, 5) or info))
  end
  return before, after
end

local function add_to_sum(book, field, amount)
  redis.call('HSET', book, field, ((tonumber(redis.call('HGET', book, field)) or 0) + amount) % MODULUS)
end

return each(8, function(first, arg, item)
  local book, share, own, changes, occupied, totals, last_seen, outbox = unpack(KEYS, first + 1, first + 8)
  local contributor, heard, announce, listed, keep_seen, topic, at = struct.unpack('>Bc0I7BBI6I2c0', arg)
  if heard > 0 and tonumber(redis.call('HGET', book, 'heard:' .. contributor)) ~= heard then
    return 0
  end

  local now, is_node = clock.now + item, string.sub(contributor, 1, 1) == 'n'
  local packed_topic = struct.pack('>I2c0', #topic, topic)
  local was_hidden = keep_seen > 0 and redis.call('HEXISTS', totals, 'hidden') == 1
  local sum, changed, crossings = 0, {}, {}
  while at <= #arg do
    local member, weight, count, info
    member, weight, count, info, at = struct.unpack('>I2c0I4I4I2c0', arg, at)
    local field = packed_topic .. member
    local change = count - (tonumber(redis.call('HGET', share, field)) or 0)
    if change ~= 0 then
      if count == 0 then
        redis.call('HDEL', share, field)
      else
        redis.call('HSET', share, field, count)
      end
      sum = (sum + weight * change) % MODULUS
      if is_node then
        move(own, field, change, info)
        redis.call('ZADD', changes, now, field)
      end
      local before, after = move(totals, member, change, info)
      if before == 0 or after == 0 then
        crossings[#crossings + 1] = struct.pack('>I2c0B', #member, member, after > 0 and 1 or 0)
      end
      if before == 0 or after == 0 or member == '' then
        changed[#changed + 1] = struct.pack('>I2c0', #member, member)
      end
    end
  end

  if is_node then
    add_to_sum(book, 'sum', sum)
  end
  if redis.call('EXISTS', share) == 0 then
    redis.call('HDEL', book, 'heard:' .. contributor, 'sum:' .. contributor)
  else
    add_to_sum(book, 'sum:' .. contributor, sum)
    redis.call('HSET', book, 'heard:' .. contributor, heard > 0 and heard or now)
  end
  if #changed > 0 then
    redis.call('PUBLISH', 'hw1:topic:' .. topic, '\1' .. table.concat(changed))
  end
  if #crossings == 0 then
    return 1
  end

  if listed == 1 and redis.call('EXISTS', totals) == 1 then
    redis.call('ZADD', occupied, 0, topic)
  elseif listed == 1 then
    redis.call('ZREM', occupied, topic)
  end
  if was_hidden or keep_seen > 0 and redis.call('HEXISTS', totals, 'hidden') == 1 then
    redis.call('DEL', last_seen)
  elseif keep_seen > 0 then
    redis.call('SET', last_seen, struct.pack('>I7', now), 'PX', keep_seen)
  end
  if announce == 1 then
    -- The header is a step's, so that the age of any entry is read in one way.
    local entry = struct.pack('>BI4I7', FORMAT, 0, now) .. packed_topic .. table.concat(crossings)
    redis.call('XADD', outbox, 'MAXLEN', '~', ARGV[1], '0-*', 'ledger', entry)
  end
  return 1
end)
