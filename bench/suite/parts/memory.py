"""What one more session costs the registry in a small deployment."""

import time
from collections.abc import Sequence

from .. import tokens, wire, wrk
from ..checks import require
from ..deployment import DEVICES, Deployment, policy
from ..lab import Lab
from ..population import fill
from ..report import Report, Target

# Redis gives an idle client's buffers back after two seconds.
QUIET = 3


def sizes(deployment: Deployment, owners: Sequence[str], sessions: list[str], ttl: int) -> tuple[int, int]:
    """Adds the owners' sessions. Gives Redis's bytes then, and when all pools have come due once."""

    def beat_and_rest(seconds: float) -> int:
        wrk.once(deployment.lab, deployment.home.public, map(wire.heartbeat, sessions), 204)
        time.sleep(seconds)
        return deployment.home.shards[0].stored_bytes()

    sessions += fill(deployment, owners)
    at_first, *_, later = (beat_and_rest(deployment.lab.options.size(QUIET, 0)) for _ in range(ttl // QUIET + 1))
    require(deployment.home.sessions() == len(sessions), "sessions ended while they were measured")
    return at_first, later


def run(lab: Lab, report: Report) -> None:
    owners, ttl = tokens.hs256(range(lab.options.size(20_000, 400))), 15
    deployment = Deployment(lab, {DEVICES: policy(ttl=f"{ttl}s", heartbeat=f"{QUIET}s")})
    sessions: list[str] = []
    few = sizes(deployment, owners[: len(owners) // 4], sessions, ttl)
    counted = len(sessions)
    many = sizes(deployment, owners[len(owners) // 4 :], sessions, ttl)
    for when, before, after in zip(("just started", "after a ttl"), few, many, strict=True):
        each = (after - before) / (len(sessions) - counted)
        report.figure(f"bytes a session from {counted:,} to {len(sessions):,}, {when}", [each], Target("at most", 250))
