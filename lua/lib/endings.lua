-- Why sessions ended. An ending is a reason's code, then the device that took the slot if any.
-- Reason.EvictedByRule has the rule's name, with its length, before the device.
-- They live in two hashes that take turns, so that forgetting old ones costs one command.
local copies = require('copies')

local endings = {}

function endings.by_rule(name, device)
  return Reason.EvictedByRule .. struct.pack('Bc0', #name, name) .. device
end

function endings.of(pool, handle)
  return redis.call('HGET', pool.endings, handle) or redis.call('HGET', pool.older_endings, handle)
end

function endings.keep(pool, handle, ending)
  redis.call('HSET', pool.endings, handle, ending)
end

-- For a session's own ending.
function endings.keep_of_session(pool, handle, ending)
  endings.keep(pool, handle, ending)
  copies.note_ending(pool.endings, handle, ending)
end

return endings
