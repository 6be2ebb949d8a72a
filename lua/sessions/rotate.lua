#!lua flags=allow-oom
-- Gives a session its next generation, which makes its ID so far read as replaced.
--
-- ARGV   ID
-- reply  rotated (generation); ended (ending); rotated_too_often
local pools = require('pools')
local sessions = require('sessions')

return pools.each({}, function(pool, arg, at)
  local slot, session, ending = sessions.find(pool, (sessions.id(arg, at)))
  if not slot then
    return pools.commit(pool, 'ended', ending)
  elseif session.generation == 65535 then
    return pools.commit(pool, 'rotated_too_often')
  end
  session.generation = session.generation + 1
  sessions.change(pool, slot)
  return pools.commit(pool, 'rotated', struct.pack('>I2', session.generation))
end)
