#!lua flags=allow-oom
-- Sets or clears a pool's limit override. Live sessions play on until the next start.
--
-- ARGV   the limit + 1 (0 clears it), owner
-- reply  done
local events = require('events')
local pools = require('pools')

return pools.each({}, function(pool, arg, at)
  local override, owner = struct.unpack('>I3Bc0', arg, at)
  pools.name_owner(pool, owner)
  pool.override = override
  events.add_settings(pool)
  return pools.commit(pool, 'done')
end)
