"""The parts of the suite. Each starts what it needs in a lab of its own, and adds to a report."""

from collections.abc import Callable

from ..lab import Lab
from ..report import Report
from . import (
    builds,
    cluster,
    crowds,
    distance,
    django,
    idle,
    latency,
    losses,
    memory,
    million,
    playback,
    pools,
    pusher,
    queue,
    rates,
    sockets,
    stalls,
    steady,
)

PARTS: dict[str, Callable[[Lab, Report], None]] = {
    "steady": steady.run,
    "rates": rates.run,
    "playback": playback.run,
    "builds": builds.run,
    "idle": idle.run,
    "stalls": stalls.run,
    "memory": memory.run,
    "million": million.run,
    "pools": pools.run,
    "queue": queue.run,
    "latency": latency.run,
    "cluster": cluster.run,
    "distance": distance.run,
    "crowds": crowds.run,
    "losses": losses.run,
    "sockets": sockets.run,
    "pusher": pusher.run,
    "django": django.run,
}
