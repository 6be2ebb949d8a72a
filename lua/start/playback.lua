-- A start under a policy that gives playback tokens.
local pools = require('pools')
local tokens = require('tokens')

local playback = {}

function playback.check_tokens(pool, start)
  if not start.wish or start.is_late or start.limit == 0 then
    return nil
  end
  local wait = tokens.wait(pool, start.wish, (start.session or start.applicant).handle, start.limit)
  return wait and pools.commit(pool, 'too_many_tokens', struct.pack('>I7', wait))
end

-- A resume names the session's title anew.
function playback.retitle(pool, start)
  local title = start.wish and tokens.title(start.wish)
  if title then
    require('trail').retitle(pool, start.session.handle, pool.now, title)
  end
  if start.values then
    start.values[Attribute.TITLE] = title and struct.pack(layout('judged_title'), pool.now, title)
  end
end

return playback
