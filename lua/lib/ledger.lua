-- What the ledger's scripts share. A partition's book is a hash:
--
-- tended       when a node last looked after the partition
-- floor        every contributor counts as heard at this time: the end of the last outage
-- settled      until then shares may be missing, so a count that has fallen is not to be believed
-- sum          the checksum of this region's own totals
-- heard:<c>    when a contributor that has a share was last heard: a node (n…) or another region (r…)
-- sum:<c>      the checksum of its share
local ledger = {}

-- Nodes beat twice a second, so a longer silence is an outage.
ledger.GAP = 2000000

function ledger.is_settling(book, now)
  local stored = redis.call('HMGET', book, 'tended', 'settled')
  return (now - (tonumber(stored[1]) or 0) > ledger.GAP or now < (tonumber(stored[2]) or 0)) and 1 or 0
end

return ledger
