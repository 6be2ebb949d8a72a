-- Commits a step, and replies with a session: handle, record, revision, owner, data, members.
local pools = require('pools')
local record = require('record')
local sessions = require('sessions')

return function(pool, slot, session)
  local packed, data = record.pack(session), sessions.data(pool, slot)
  return pools.commit(pool, 'found', struct.pack(layout('found'), session.handle, #packed, packed, slot.revision,
    #pool.owner, pool.owner, #data, data) .. record.pack_all(slot.members or {}))
end
