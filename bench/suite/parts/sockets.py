"""Presence and channel sockets: memory when idle, the delay of status changes, and fan-out."""

import json
import secrets
import time

from .. import tokens
from ..checks import progress, require, wait_until
from ..deployment import Deployment
from ..lab import Lab
from ..report import Report, Target, percentile
from ..socket_client import SocketClient
from ..work import REDIS_CPU

# Long enough for the last updates to be written, and for freed buffers to be given back.
IDLE_SECONDS = 3
SPEAKERS = 20
NODE_CPU = "node µs"


class Crowd(SocketClient):
    """The sockets of one node."""

    def __init__(self, deployment: Deployment, report: Report, kind: str, *arguments: object) -> None:
        super().__init__(deployment.lab, kind, *arguments)
        self._node, self._report, self._options = deployment.home, report, deployment.lab.options

    def connect(self, **arguments: int) -> None:
        node = self._node
        empty = node.process.resident_bytes()
        progress(f"  opening sockets for {self._kind}")
        count = self.order("connect", **arguments)
        wait_until(f"the node counts {count} sockets", lambda: node.metrics().sum("sockets") == count, patience=10)
        time.sleep(IDLE_SECONDS)
        each = (node.process.resident_bytes() - empty) / 1024 / count
        self._report.figure(f"{self._kind}: KiB resident for each idle subscribed socket", [each], Target("at most", 5))

    def change(self, rate: int) -> None:
        name, shares = f"status change, at {rate:,} a second", {"p50 ms": 0.5, "p99 ms": 0.99, "p99.9 ms": 0.999}
        for _ in range(self._options.rounds):
            before = self._counters()
            took = sorted(self.order("change", rate=rate, seconds=self._options.seconds))
            self._record(name, before, len(took))
            self._report.detail(name, {column: percentile(took, share) for column, share in shares.items()})
        self._report.figure(f"p99 ms of a {name}", self._report.details[name]["p99 ms"], Target("under", 200))

    def broadcast(self, name: str, **arguments: int) -> None:
        for _ in range(self._options.rounds):
            before = self._counters()
            self._record(name, before, self.order("broadcast", seconds=self._options.seconds, **arguments))
        per_core = [1e6 / micros for micros in self._report.details[name][NODE_CPU]]
        self._report.figure(f"{self._kind}: deliveries a second for each core of the node", per_core)

    def _counters(self) -> list[float]:
        node = self._node
        deliveries = node.metrics().sum("socket_deliveries_total")
        return [time.monotonic(), deliveries, node.process.cpu_seconds(), node.shards[0].process.cpu_seconds()]

    def _record(self, name: str, before: list[float], heard: int) -> None:
        seconds, sent, node, redis = (now - then for now, then in zip(self._counters(), before, strict=True))
        require(sent >= heard, f"{name}: the clients heard {heard} deliveries, and the node counted {sent:.0f}")
        columns = {"deliveries/s": heard / seconds, NODE_CPU: node * 1e6 / heard, REDIS_CPU: redis * 1e6 / heard}
        self._report.detail(name, columns)


def presence(lab: Lab, count: int, audience: int, report: Report) -> None:
    deployment, users = Deployment(lab, name="presence"), lab.file("users.json")
    signed = tokens.hs256(range(count), watch=["*"])
    users.write_text(json.dumps([{"id": tokens.owner_name(n), "token": token} for n, token in enumerate(signed)]))
    crowd = Crowd(deployment, report, "presence", f"ws://{deployment.home.public}/ws", users)
    crowd.connect()
    crowd.change(rate=lab.options.size(1_000, 100))
    crowd.order("gather", speakers=SPEAKERS, watchers=audience)
    crowd.broadcast(f"{SPEAKERS} users with {audience:,} watchers each", speakers=SPEAKERS)


def channels(lab: Lab, count: int, audience: int, report: Report) -> None:
    key, secret = secrets.token_hex(10), secrets.token_hex(24)
    # With count events, each subscriber would first hear of all who came after it.
    app = {"key": key, "secret": secret, "subscription_count": False}
    deployment = Deployment(lab, name="channels", apps={"bench": app})
    crowd = Crowd(deployment, report, "channels", *deployment.home.public, "bench", key, secret)
    crowd.connect(sockets=count, audience=audience)
    crowd.broadcast(f"{count // audience} channels with {audience:,} subscribers each")


def run(lab: Lab, report: Report) -> None:
    count, audience = lab.options.size(15_000, 500), lab.options.size(1_000, 100)
    report.notes.append(f"{count:,} sockets. CPU times are for each delivery.")
    presence(lab, count, audience, report)
    # A node that has held sockets would reuse their memory.
    lab.stop_all()
    channels(lab, count, audience, report)
