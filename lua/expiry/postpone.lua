#!lua flags=allow-oom
-- Files a pool for its next visit if all its sessions are plainly live. Anything else is left to sweep.lua.
--
-- KEYS   gate, expiry index, pool
-- ARGV   the pool's name, mirrored, TTL (µs), lifetime (µs)
-- reply  1 filed; 0 look closer
local clock = require('clock')
local each = require('each')
local next_lapse = require('next_lapse')
local open_gate = require('open_gate')

return each(3, function(first, arg)
  local name, mirrored, ttl, lifetime = struct.unpack(layout('pool_name retention'), arg)
  local least_era = open_gate.least_era(KEYS[first + 1], mirrored)
  local lapse = least_era and next_lapse(KEYS[first + 3], least_era, ttl, lifetime)
  if not lapse or lapse <= clock.now then
    return 0
  end
  redis.call('ZADD', KEYS[first + 2], lapse, name)
  return 1
end)
