-- The start that nearly all are: a device that asks for nothing more, in a small pool of plainly live
-- sessions. It does what the rest of start.lua would, without building the pool's tables.
-- For any other start it changes nothing and returns nil.
local clock = require('clock')
local copies = require('copies')
local endings = require('endings')
local open_gate = require('open_gate')
local sizes = require('sizes')

local keys, call, pack, unpack = KEYS, redis.call, struct.pack, struct.unpack

-- Where in `fields` the session is that would give way, and whether it is the same device's.
-- False when any session needs a closer look.
local function first_to_go(fields, handle, own_fingerprint, at_limit, heard_after, started_after)
  local place, earliest, is_same = 0, math.huge, false
  for i = 1, #fields, 2 do
    if #fields[i] == 16 then
      local seen, started, _, _, flags, _, fingerprint = unpack(layout('record:fingerprint'), fields[i + 1])
      local is_plain = flags == 0 or flags == Flag.Watched
      if seen <= heard_after or started <= started_after or not is_plain or fields[i] == handle then
        return false
      end
      local age = at_limit == AtLimit.EvictOldest and started or seen
      local rank = fingerprint == own_fingerprint and 0 or age
      if rank < earliest then
        place, earliest, is_same = i, rank, rank == 0
      end
    end
  end
  return place, is_same
end

return function(first, arg, item)
  local name, mirrored, ttl, lifetime, is_plain, handle, via, fingerprint, holder, device,
    at_limit, plan_limit, claim, interval, owner =
    unpack(layout('pool_name retention start_kind applicant start:owner'), arg)
  local gate_key, key = keys[first + 1], keys[first + 6]
  local now = clock.now + item
  local least_era, epoch, gate_era = open_gate.least_era(gate_key, mirrored)
  if is_plain ~= 1 or not least_era then
    return nil
  end
  local meta = call('HGET', key, 'm')
  local era, large, count, override, bucket, moved, _ = gate_era, 0, 0, 0, 0, 0
  if meta then
    era, large, count, _, override, bucket, moved = unpack(layout('pool'), meta)
  end
  bucket = interval > 0 and math.max(bucket, now) + interval or bucket
  -- While the gate is loading, a pool that is not here may be in the mirror.
  local is_outdated = era < least_era or not meta and least_era == gate_era
  local is_small = large == 0 and count < sizes.SMALL_POOL
  local has_plain_limit = count <= plan_limit and plan_limit > 0 and override == 0
  local may_be_refused = claim <= moved or bucket > now + sizes.BURST
  local ended, copy_name = { endings = keys[first + 4], older_endings = keys[first + 5] }, copies.name(handle)
  if is_outdated or not is_small or not has_plain_limit or may_be_refused
    or endings.of(ended, handle) or copy_name and endings.of(ended, copy_name) then
    return nil
  end
  local fields = count > 0 and call('HGETALL', key) or {}
  local started_after = lifetime > 0 and now - lifetime or 0
  local place, is_same = first_to_go(fields, handle, fingerprint, at_limit, now - ttl, started_after)
  local is_copy = is_same and copy_name and copies.name(fields[place]) == copy_name
  if not place or is_copy or count == plan_limit and at_limit == AtLimit.Reject and not is_same then
    return nil
  end

  local packed = pack(layout('record rest'), now, now, 0, 0, 0, via, fingerprint, #holder, holder, device)
  -- As events.limit_of.
  local limit = pack('>I4', plan_limit)
  local step
  if is_same or count == plan_limit then
    local old, was = fields[place], fields[place + 1]
    local ending = is_same and Reason.Replaced or Reason.Evicted .. device
    endings.keep_of_session(ended, old, ending)
    call('HDEL', key, old)
    step = pack(layout('entry step event event'), Event.FORMAT, epoch, now, name, mirrored, count, #owner, owner,
      Event.Ended, old, #was, was, #ending, ending, 0, '', 0, '',
      Event.Started, handle, #packed, packed, 4, limit, 0, '', 0, '')
  else
    count = count + 1
    call('HINCRBY', gate_key, 'slots:' .. name:sub(1, 4), 1)
    if count == 1 then
      call('ZADD', keys[first + 2], 'LT', now + (lifetime > 0 and math.min(ttl, lifetime) or ttl), name)
    end
    step = pack(layout('entry step event'), Event.FORMAT, epoch, now, name, mirrored, count, #owner, owner,
      Event.Started, handle, #packed, packed, 4, limit, 0, '', 0, '')
  end
  meta = pack(layout('pool'), era, 0, count, plan_limit + 1, 0, bucket, moved)
  call('HSET', key, 'o', owner, handle, packed, 'm', meta)
  call('XADD', keys[first + 3], 'MAXLEN', '~', ARGV[1], '0-*', 'step', step)
  return { 'admitted', pack(layout('admitted'), handle, 0, is_same and 1 or 0, plan_limit, count), step }
end
