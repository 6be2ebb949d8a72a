-- Tells whether a hash may have lost data: it has the same life for as long as it stays in one Redis process.
local life = {}

-- Where INFO is not allowed, only a hash that was emptied gets a new life.
local info = redis.pcall('INFO', 'server')
life.process = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''

-- Sixteen bytes. `nonce` is eight random ones.
function life.of(key, nonce)
  local stored = redis.call('HGET', key, 'life')
  if not stored then
    redis.call('HSET', key, 'life', nonce)
  end
  return (stored or nonce) .. string.sub(life.process .. '00000000', 1, 8)
end

return life
