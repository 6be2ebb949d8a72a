-- Finds sessions by their login at the identity provider, for a logout token that does not name their owner.
--
-- The last bytes of such a session's handle are the login's tag, so the mirror needs nothing more. Each partition
-- has an index of tag, pool and handle, which is built again as its pools are loaded.
-- An ended session's pool is named among the endings, since its ending may not have reached the mirror yet.
local logins = { TAG_BYTES = 7 }

function logins.key(gate_key)
  return gate_key .. ':logins'
end

function logins.tag(handle)
  return string.sub(handle, -logins.TAG_BYTES)
end

local function entry(pool, slot)
  return logins.tag(slot.handle) .. pool.name .. string.sub(slot.handle, 1, -logins.TAG_BYTES - 1)
end

function logins.add(pool, slot)
  redis.call('ZADD', logins.key(pool.gate_key), 0, entry(pool, slot))
end

function logins.handles(pool, tag, most)
  local prefix = tag .. pool.name
  local found = redis.call('ZRANGEBYLEX', logins.key(pool.gate_key), '[' .. prefix,
    '[' .. prefix .. string.rep('\255', 16), 'LIMIT', 0, most)
  for i, its in ipairs(found) do
    found[i] = string.sub(its, #prefix + 1) .. tag
  end
  return found
end

-- The field of the endings for a login's tag and a policy's.
function logins.field(tags)
  return 'l' .. tags
end

function logins.remove(pool, slot)
  local field = logins.field(logins.tag(slot.handle) .. string.sub(pool.name, 1, 4))
  local names = redis.call('HGET', pool.endings, field) or ''
  if not string.find(names, pool.name, 1, true) then
    redis.call('HSET', pool.endings, field, names .. pool.name)
  end
  redis.call('ZREM', logins.key(pool.gate_key), entry(pool, slot))
end

return logins
