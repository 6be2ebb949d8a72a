#!lua flags=allow-oom
-- Gives a session its next generation, which makes its ID so far read as replaced.
--
-- ARGV   ID, its number if it is to act once
-- reply  rotated (generation); ended (ending); rotated_too_often
local pools = require('pools')
local receipts = require('receipts')
local sessions = require('sessions')
local slots = require('slots')

return pools.each({}, function(pool, arg, start)
  local id, at = sessions.id(arg, start)
  local number = struct.unpack('Bc0', arg, at)
  local slot, session, ending = sessions.find(pool, id)
  if slot and session.generation == 65535 then
    return pools.commit(pool, 'rotated_too_often')
  elseif slot then
    session.generation = session.generation + 1
    sessions.change(pool, slot)
  elseif not receipts.has(pool, number) then
    return pools.commit(pool, 'ended', ending)
  else
    -- The first may not have reached the mirror, and this answer must be as safe.
    local rotated = slots.get(pool, id.slot)
    if rotated then
      sessions.describe(pool, rotated)
    end
  end
  receipts.leave(pool, number)
  return pools.commit(pool, 'rotated', struct.pack('>I2', id.generation + 1))
end)
