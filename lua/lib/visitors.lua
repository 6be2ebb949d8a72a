-- The room that visitors take, each of whom has a pool of their own.
--
-- A gate has the bytes of its partition's visitors for each policy, and a pool's field `v` what it counts for.
local visitors = {}

local MARK = '\0visit'
-- What a visitor takes beside its data, in the registry or the global store.
local BASE = 512
local SMALL = 4096

local function field(pool)
  return 'visitors:' .. string.sub(pool.name, 1, 4)
end

local function counted(pool)
  return tonumber(redis.call('HGET', pool.key, 'v')) or 0
end

function visitors.is_pool(pool)
  return string.sub(pool.name, -#MARK) == MARK
end

-- `data` is nil for one who has gone.
function visitors.count(pool, data)
  local bytes, before = data and BASE + #data or 0, counted(pool)
  if bytes ~= before then
    redis.call('HINCRBY', pool.gate_key, field(pool), bytes - before)
    redis.call('HSET', pool.key, 'v', bytes)
  end
end

-- New visitors leave a quarter of the room to those who are here already, and large ones leave half.
function visitors.fits(pool, data, room)
  local taken, before = tonumber(redis.call('HGET', pool.gate_key, field(pool))) or 0, counted(pool)
  local share = pool.count > 0 and 1 or #data > SMALL and 0.5 or 0.75
  local growth = BASE + #data - before
  return growth <= 0 or taken <= before or taken + growth <= share * room
end

-- It leaves nothing behind, since there may be no end of such starts.
function visitors.refusal()
  return { 'rate_limited', struct.pack('>I7', 0) }
end

return visitors
