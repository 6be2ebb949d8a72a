"""A kind of request under load: its rate, its cost in CPU time, and the proof that it was answered rightly."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Self

from . import wire, wrk
from .checks import progress, require, wait_until
from .deployment import Deployment
from .lab import Address, Process
from .node import Node
from .population import starts
from .report import Report

RATE, P99, CATCH_UP = "requests/s", "p99 ms", "catch-up s"
NODE_CPU, REDIS_CPU, GLOBAL_CPU = "node or gateway µs", "Redis µs", "global store µs"
BOTH_CPU = "both µs"
SAMPLES = 20


@dataclass(frozen=True)
class Meter:
    """Watches one kind of request from outside, so that wrk need not read the answers."""

    name: str
    deployment: Deployment
    address: Address
    tally: Callable[[], tuple[int, int]]
    costs: dict[str, list[Process]]
    pace: wrk.Pace = wrk.FLAT_OUT

    def record(self, report: Report, load: Callable[[], wrk.Run]) -> None:
        """Adds one round. CPU time counts until the mirror and the buffers have caught up."""
        (right, wrong), spent = self.tally(), self._cpu_seconds()
        run, ended = load(), time.monotonic()
        self.deployment.settle()
        columns = {RATE: run.rate} if run.p99_ms is None else {RATE: run.rate, P99: run.p99_ms}
        columns |= {column: (now - spent[column]) * 1e6 / run.answered for column, now in self._cpu_seconds().items()}
        columns[BOTH_CPU] = columns[NODE_CPU] + columns[REDIS_CPU]
        if GLOBAL_CPU in self.costs:
            columns[CATCH_UP] = time.monotonic() - ended
        now_right, now_wrong = self.tally()
        require(now_wrong == wrong, f"{self.name}: {now_wrong - wrong} answers were errors or degraded")
        # The server also finishes the requests that were in flight when wrk stopped.
        agreed = 0 <= now_right - right - run.answered <= self.pace.connections
        require(agreed, f"{self.name}: wrk counted {run.answered} answers, and the server {now_right - right}")
        report.detail(self.name, columns)
        progress(f"  {self.name}: {run.rate:,.0f}/s")

    def once(self, report: Report, requests: Iterable[bytes], status: int) -> list[str]:
        """For requests that cannot be repeated. Returns the session IDs in the answers."""
        batch = wrk.Batch(self.deployment.lab, requests)
        self.record(report, lambda: batch.send(self.address, status))
        return batch.sessions

    def _cpu_seconds(self) -> dict[str, float]:
        return {column: sum(each.cpu_seconds() for each in group) for column, group in self.costs.items()}


@dataclass(frozen=True)
class Work:
    """`around` sets the scene for a round of so many seconds. `sessions` are those that a tape of heartbeats names."""

    meter: Meter
    tape: wrk.Tape
    expected: wire.Expected
    around: Callable[[int], AbstractContextManager[object]] = nullcontext
    sessions: Sequence[str] = ()

    def at(self, pace: wrk.Pace) -> Self:
        return replace(self, meter=replace(self.meter, pace=pace))

    def sample(self) -> None:
        with wire.Client(self.meter.address) as client:
            for _ in range(SAMPLES):
                self.expected.check(self.meter.name, client.ask(self.tape.take()))

    def measure(self, report: Report, seconds: int | None = None) -> None:
        meter, lab = self.meter, self.meter.deployment.lab
        length, began, first = seconds or lab.options.seconds, time.time(), self.tape.position

        def load() -> wrk.Run:
            with self.around(length):
                return wrk.flood(lab, meter.address, self.tape, length, meter.pace)

        meter.record(report, load)
        if self.sessions:
            # wrk never sends its first request, and abandons its last ones.
            sent = range(first + 1, self.tape.position - 2 * meter.pace.connections)
            for position in random.sample(sent, min(SAMPLES, len(sent))):
                wait_until_seen(meter.deployment.home, self.sessions[position % len(self.sessions)], began)
        self.sample()


def wait_until_seen(home: Node, session: str, since: float) -> None:
    """A 204 alone does not show that the heartbeat was recorded."""
    wait_until("the home has recorded a heartbeat", lambda: home.last_seen(session) >= since - 0.001, 10, pause=0.02)


def in_turn(works: Sequence[Work], report: Report, seconds: int | None = None) -> None:
    """Every other round runs backwards, so that no work always follows the same one."""
    for work in works:
        work.sample()
    for number in range(works[0].meter.deployment.lab.options.rounds):
        for work in reversed(works) if number % 2 else works:
            work.measure(report, seconds)


def meter(
    name: str, deployment: Deployment, operation: str, entry: Node | None = None, refusals: bool = False
) -> Meter:
    """`operation` is its label in the node's metrics. The costs are those of the entry region and the home."""
    node = entry or deployment.home
    involved = [each for each in deployment.nodes if each in (node, deployment.home)]
    costs = {
        NODE_CPU: [each.process for each in involved],
        REDIS_CPU: [shard.process for each in involved for shard in each.shards],
        GLOBAL_CPU: [deployment.global_store.process],
    }
    return Meter(
        name, deployment, node.public, lambda: node.tally(operation, "limit_reached" if refusals else "ok"), costs
    )


def heartbeats(
    name: str, deployment: Deployment, sessions: Sequence[str], entry: Node | None = None, answerer: Node | None = None
) -> Work:
    tape = wrk.Tape(deployment.lab, map(wire.heartbeat, sessions))
    expected = wire.Expected(204, served_by=(answerer or deployment.home).region)
    return Work(meter(name, deployment, "heartbeat", entry), tape, expected, sessions=sessions)


def reads(name: str, deployment: Deployment, sessions: Sequence[str]) -> Work:
    tape = wrk.Tape(deployment.lab, map(wire.read, sessions))
    return Work(meter(name, deployment, "read"), tape, wire.Expected(200, '"device_type":"tv"'))


def counts(name: str, deployment: Deployment, tokens: Sequence[str], policy: str, limit: int) -> Work:
    tape = wrk.Tape(deployment.lab, (wire.count(token, policy) for token in tokens))
    return Work(meter(name, deployment, "list"), tape, wire.Expected(200, f'"active":{limit},'))


def evictions(name: str, deployment: Deployment, tokens: Sequence[str], policy: str, limit: int, first: int) -> Work:
    """Twice as many devices as fit take turns, numbered from `first`, so each has been evicted when it returns."""
    tape = wrk.Tape(deployment.lab, starts(tokens, policy, range(first, first + 2 * limit)))
    return Work(meter(name, deployment, "start"), tape, wire.Expected(201, "ADMITTED_WITH_EVICTION"))
