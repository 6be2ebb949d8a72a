-- Bounds the playback tokens that a pool's starts hand out. A token cannot be called back, so each use (a session
-- with a title and a network) counts for one token lifetime, whatever becomes of its session.
--
-- The uses are a sorted set by when they stop counting. It outlives an emptied pool, and is not mirrored.
local tokens = {}

-- Nil if the policy has no playback. Also returns the position after the wish.
function tokens.wish(arg, at)
  local use, life, spare, group_size, rest = struct.unpack(layout('token_wish'), arg, at)
  return life > 0 and { use = use, life = life, spare = spare, group_size = group_size } or nil, rest
end

-- How long (µs) the session must wait for its token, or nil if it need not.
function tokens.wait(pool, wish, handle, limit)
  if wish.use == '' then
    return nil
  end
  local key = pool.key .. 't'
  redis.call('ZREMRANGEBYSCORE', key, 0, pool.now)
  local over = redis.call('ZCARD', key) - math.max(limit, 1) * wish.group_size - wish.spare
  if over >= 0 and not redis.call('ZSCORE', key, handle .. wish.use) then
    return redis.call('ZRANGE', key, over, over, 'WITHSCORES')[2] - pool.now
  end
end

function tokens.note(pool, wish, handle)
  if wish.use ~= '' then
    redis.call('ZADD', pool.key .. 't', pool.now + wish.life, handle .. wish.use)
    redis.call('PEXPIRE', pool.key .. 't', math.ceil(wish.life / 1000))
  end
end

-- The checksum of the title that the token is for, or 0.
function tokens.title(wish)
  return wish.use ~= '' and struct.unpack('>I2', wish.use) or 0
end

return tokens
