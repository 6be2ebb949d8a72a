-- The start that nearly all are: a device that asks for nothing more, in a small pool of plainly live
-- sessions. It does what the rest of start.lua would, without building the pool's tables.
-- For any other start it changes nothing and returns nil.
local clock = require('clock')
local endings = require('endings')
local events = require('events')
local gates = require('gates')
local pools = require('pools')
local record = require('record')
local slots = require('slots')

local keys, call, pack, unpack = KEYS, redis.call, struct.pack, struct.unpack
local EVICT_OLDEST, REJECT = 1, 2
local RECORD = record.LAYOUT .. 'c0'
local ONE_EVENT, TWO_EVENTS = events.STEP .. events.EVENT, events.STEP .. events.EVENT .. events.EVENT

-- Where in `fields` the session is that would give way, and whether it is the same device's.
-- False when any session needs a closer look.
local function first_to_go(fields, handle, fingerprint, rule, heard_after, started_after)
  local place, earliest, is_same = 0, math.huge, false
  for i = 1, #fields, 2 do
    if #fields[i] == 16 then
      local seen, started, _, flags, _, device = unpack('>I7I7I5BBc7', fields[i + 1])
      if seen <= heard_after or started <= started_after or flags % record.WATCHED > 0 or fields[i] == handle then
        return false
      end
      local rank = device == fingerprint and 0 or rule == EVICT_OLDEST and started or seen
      if rank < earliest then
        place, earliest, is_same = i, rank, rank == 0
      end
    end
  end
  return place, is_same
end

return function(first, arg, item)
  local name, mirrored, ttl, lifetime, is_plain, handle, via, fingerprint, holder, device,
    rule, limit, resent, claim, interval, owner = unpack('>c16BI7I7Bc16Bc7Bc0I2c0BI3BI6I7Bc0', arg)
  local gate_key, key, now = keys[first + 1], keys[first + 6], clock.now + item
  local least_era, epoch, gate_era = gates.least_era(gate_key, mirrored, clock.now)
  if is_plain == 0 or not least_era then
    return nil
  end
  local meta, era, large, count, override, bucket, moved, _ = call('HGET', key, 'm'), gate_era, 0, 0, 0, 0, 0
  if meta then
    era, large, count, _, override, bucket, moved = unpack(pools.META, meta)
  end
  bucket = interval > 0 and math.max(bucket, now) + interval or bucket
  -- While the gate is loading, a pool that is not here may be in the mirror.
  if era < least_era or not meta and least_era == gate_era or large == 1 or count >= slots.SMALL or count > limit
    or limit == 0 or override > 0 or claim <= moved or bucket > now + pools.BURST
    or resent == 1 and endings.of({ endings = keys[first + 4], older_endings = keys[first + 5] }, handle) then
    return nil
  end
  local fields = count > 0 and call('HGETALL', key) or {}
  local place, is_same = first_to_go(fields, handle, fingerprint, rule, now - ttl, lifetime > 0 and now - lifetime or 0)
  if not place or count == limit and rule == REJECT and not is_same then
    return nil
  end

  local packed = pack(RECORD, now, now, 0, 0, 0, via, fingerprint, #holder, holder, device)
  local step
  if is_same or count == limit then
    local old, was, ending = fields[place], fields[place + 1], is_same and endings.REPLACED or endings.EVICTED .. device
    call('HSET', keys[first + 4], old, ending)
    call('HDEL', key, old)
    step = pack(TWO_EVENTS, events.FORMAT, epoch, now, name, mirrored, count, #owner, owner,
      events.ENDED, old, #was, was, #ending, ending, 0, '', 0, '',
      events.STARTED, handle, #packed, packed, 0, '', 0, '', 0, '')
  else
    count = count + 1
    call('HINCRBY', gate_key, 'slots:' .. name:sub(1, 4), 1)
    if count == 1 then
      call('ZADD', keys[first + 2], 'LT', now + (lifetime > 0 and math.min(ttl, lifetime) or ttl), name)
    end
    step = pack(ONE_EVENT, events.FORMAT, epoch, now, name, mirrored, count, #owner, owner,
      events.STARTED, handle, #packed, packed, 0, '', 0, '', 0, '')
  end
  call('HSET', key, 'o', owner, handle, packed, 'm', pack(pools.META, era, 0, count, limit + 1, 0, bucket, moved))
  call('XADD', keys[first + 3], 'MAXLEN', '~', ARGV[1], '0-*', 'step', step)
  return { 'admitted', pack('>c16I2BI3I3', handle, 0, is_same and 1 or 0, limit, count), step }
end
