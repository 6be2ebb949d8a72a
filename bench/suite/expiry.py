"""Sets when the sweeper visits pools, by rewriting the registry's expiry index. Times are those of `time.time`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .checks import require, wait_until
from .node import Node

# With heartbeats every 30 s and a TTL of 90 s, a live pool falls due again after 60 to 90 s.
USUAL_VISIT_SECONDS = 60

# Spreads the visits of ARGV[1] random pools from ARGV[2] over the next ARGV[3].
SPREAD = """
local pools = redis.call('ZRANDMEMBER', KEYS[1], ARGV[1])
for i, pool in ipairs(pools) do
  redis.call('ZADD', KEYS[1], ARGV[2] + math.floor(ARGV[3] * (i - 1) / #pools), pool)
end
return #pools
"""


def micros(seconds: float) -> int:
    return int(seconds * 1e6)


class ExpiryIndex:
    """That of a node's own home, on a single Redis."""

    def __init__(self, node: Node) -> None:
        self._registry = node.shards[0]
        self._keys = self._registry.call("KEYS", f"hw1:{{*}}:{node.region}:due")
        require(bool(self._keys), "the registry has no expiry index under the expected name")

    def spread(self, visits: int, since: float, seconds: float) -> int:
        """Returns how many visits now fall within that time."""
        arguments = (max(1, visits // len(self._keys)), micros(since), micros(seconds))
        return sum(self._registry.pipeline(("EVAL", SPREAD, 1, key, *arguments) for key in self._keys))

    def wait_until_swept(self) -> None:
        wait_until("the sweeper has caught up", lambda: not self._due_before(time.time()), pause=0.1)

    @contextmanager
    def usual_visits(self, seconds: int) -> Iterator[None]:
        """For that long the sweeper has the work that default timings would give it, which a long TTL spares it."""
        pools = sum(self._registry.pipeline(("ZCARD", key) for key in self._keys))
        self.spread(pools * seconds // USUAL_VISIT_SECONDS, time.time(), seconds)
        yield
        self.wait_until_swept()

    def _due_before(self, moment: float) -> int:
        return sum(self._registry.pipeline(("ZCOUNT", key, 0, micros(moment)) for key in self._keys))
