"""One region of the deployment: its node, its registry, and what its metrics say."""

import json
import re
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime

from . import wire
from .lab import Address, Process
from .redis import Redis

SERIES = re.compile(r"^homeward_(\w+)\{(.*)\} (\S+)$", re.MULTILINE)


class Metrics:
    def __init__(self, text: str) -> None:
        self._series: list[tuple[str, str, str]] = SERIES.findall(text)

    def sum(self, name: str, **labels: str) -> float:
        wanted = {f'{label}="{value}"' for label, value in labels.items()}
        return sum(
            float(value) for its, pairs, value in self._series if its == name and wanted <= set(pairs.split(","))
        )


@dataclass(frozen=True)
class Node:
    region: str
    public: Address
    internal: Address
    process: Process
    shards: list[Redis]

    def metrics(self) -> Metrics:
        return Metrics(wire.ask(self.internal, wire.request("GET", "/metrics")).body)

    def sessions(self, **labels: str) -> int:
        return int(self.metrics().sum("sessions", **labels))

    def last_seen(self, session: str) -> float:
        """When the registry last recorded a sign of life, to the millisecond."""
        answer = wire.ask(self.public, wire.read(session))
        wire.Expected(200).check("reading a session", answer)
        return datetime.fromisoformat(json.loads(answer.body)["last_seen_at"]).timestamp()

    def tally(self, operation: str, result: str = "ok") -> tuple[int, int]:
        """Its right answers so far, and all others. A degraded answer is not a right one."""
        metrics = self.metrics()
        right = metrics.sum("operations_total", operation=operation, result=result)
        return int(right), int(metrics.sum("operations_total", operation=operation) - right)

    def is_at_rest(self) -> bool:
        metrics = self.metrics()
        busy = any(metrics.sum(name) for name in ("outbox_backlog", "buffered_heartbeats", "breaker_open"))
        return not busy and wire.ask(self.public, wire.request("GET", "/readyz")).status == 200


@contextmanager
def paused(nodes: Sequence[Node]) -> Iterator[None]:
    """Even an idle node maintains its registry, on cores that a baseline should have to itself."""
    for node in nodes:
        node.process.child.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for node in nodes:
            node.process.child.send_signal(signal.SIGCONT)
