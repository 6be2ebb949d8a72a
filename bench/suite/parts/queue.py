"""What an operation costs Redis in a pool of 10,000 with 10,000 waiting, against a pool of 4 with 4 waiting."""

from collections.abc import Iterator

from .. import tokens, wire, work, wrk
from ..deployment import Deployment, policy
from ..lab import Lab
from ..population import fill
from ..report import Report, Target
from .pools import SMALL, STARTS_PER_MINUTE

OPERATIONS = ("heartbeat", "asking again", "borrowing", "logout", "taking a freed seat", "joining")


class Pools:
    """Full pools of one size, each with a line as long. Machines are numbered in the order in which they come."""

    def __init__(self, deployment: Deployment, size: int, owners: range) -> None:
        self.deployment, self.size, self.policy = deployment, size, f"of-{size}"
        self.tokens = tokens.hs256(owners)
        self.sessions = fill(deployment, self.tokens, self.policy, each=size)
        self.first_in_line = size
        self.send(self.waits(size, size), 409)

    def name(self, operation: str) -> str:
        return f"{operation}, pool of {self.size:,}"

    def waits(self, first: int, count: int) -> Iterator[bytes]:
        machines = range(first, first + count)
        return (wire.start(token, self.policy, machine, wait=True) for machine in machines for token in self.tokens)

    def send(self, requests: Iterator[bytes], status: int) -> None:
        wrk.once(self.deployment.lab, self.deployment.home.public, requests, status)
        self.deployment.settle()

    def measure(self, report: Report) -> None:
        """Every seat changes hands once, and the line fills again."""

        def once(operation: str, label: str, requests: Iterator[bytes], status: int) -> list[str]:
            meter = work.meter(self.name(operation), self.deployment, label, refusals=status == 409)
            return meter.once(report, requests, status)

        once("heartbeat", "heartbeat", map(wire.heartbeat, self.sessions), 204)
        once("asking again", "start", self.waits(self.first_in_line, self.size), 409)
        once("borrowing", "other", map(wire.borrow, self.sessions), 200)
        once("logout", "logout", map(wire.logout, self.sessions), 204)
        self.sessions = once("taking a freed seat", "start", self.waits(self.first_in_line, self.size), 201)
        self.first_in_line += self.size
        once("joining", "start", self.waits(self.first_in_line, self.size), 409)


def run(lab: Lab, report: Report) -> None:
    size = lab.options.size(10_000, 100)
    seats = {"at_limit": "reject", "queue": True, "queue_timeout": "1h", "max_borrow": "1d"}
    policies = {
        f"of-{each}": policy(default_limit=each, starts_per_minute=STARTS_PER_MINUTE, **seats) for each in (SMALL, size)
    }
    deployment = Deployment(lab, policies)
    small, large = Pools(deployment, SMALL, range(size // SMALL)), Pools(deployment, size, range(1))
    report.notes.append(f"{size // SMALL:,} pools of {SMALL}, and one of {size:,}.")
    for _ in range(lab.options.rounds):
        small.measure(report)
        large.measure(report)
    for operation in OPERATIONS:
        name = f"Redis CPU of {large.name(operation)} / pool of {SMALL}"
        report.ratio(name, work.REDIS_CPU, large.name(operation), small.name(operation), Target("at most", 2))
