"""Fills pools with sessions, through the public API."""

import random
from collections.abc import Iterator, Sequence
from itertools import islice

from . import wire, wrk
from .checks import progress, require
from .deployment import DEVICES, Deployment
from .node import Node

# The mirror catches up after this many starts, which keeps the outbox within its bound.
BATCH = 200_000


def starts(tokens: Sequence[str], policy: str, devices: range) -> Iterator[bytes]:
    """Every owner's first device, then every owner's second, and so on."""
    return (wire.start(token, policy, device) for device in devices for token in tokens)


def fill(
    deployment: Deployment, tokens: Sequence[str], policy: str = DEVICES, each: int = 2, at: Node | None = None
) -> list[str]:
    """Returns the session IDs shuffled, because viewers do not beat in the order in which they started."""
    node, wanted = at or deployment.home, len(tokens) * each
    progress(f"  starting {wanted:,} sessions ({policy}, {node.region})")
    requests, before = starts(tokens, policy, range(each)), node.sessions(policy=policy)
    sessions: list[str] = []
    for _ in range(0, wanted, BATCH):
        sessions += wrk.once(deployment.lab, node.public, islice(requests, BATCH), 201)
        deployment.settle()
    added = node.sessions(policy=policy) - before
    require(len(sessions) == added == wanted, f"{wanted} starts gave {len(sessions)} IDs and {added} live sessions")
    random.shuffle(sessions)
    return sessions
