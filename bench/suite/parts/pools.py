"""What an operation costs Redis in a pool of 10,000, against a pool of 4."""

from .. import tokens, wire, work, wrk
from ..deployment import Deployment, policy
from ..lab import Lab
from ..population import fill, starts
from ..report import Report, Target

SMALL = 4
# CPU time for each operation is steady long before a rate is.
SECONDS = 1
# The bucket stays in the path, and never runs dry.
STARTS_PER_MINUTE = 60_000_000
OPERATIONS = ("heartbeat", "read", "count", "start with eviction", "logout")


class Pools:
    """Full pools of one size."""

    def __init__(self, deployment: Deployment, size: int, owners: range) -> None:
        self.deployment, self.size, self.policy = deployment, size, f"of-{size}"
        self.tokens = tokens.hs256(owners)
        self.sessions = fill(deployment, self.tokens, self.policy, each=size)

    def name(self, operation: str) -> str:
        return f"{operation}, pool of {self.size:,}"

    def lookups(self) -> list[work.Work]:
        return [
            work.heartbeats(self.name("heartbeat"), self.deployment, self.sessions),
            work.reads(self.name("read"), self.deployment, self.sessions),
            work.counts(self.name("count"), self.deployment, self.tokens, self.policy, self.size),
        ]

    def evictions(self) -> work.Work:
        name = self.name("start with eviction")
        return work.evictions(name, self.deployment, self.tokens, self.policy, self.size, first=self.size)

    def log_out_a_quarter(self, number: int, report: Report) -> None:
        """New devices take a quarter of each pool and leave again, so no pool falls far below its size."""
        first = (3 + number) * self.size
        arrivals = starts(self.tokens, self.policy, range(first, first + self.size // 4))
        sessions = wrk.once(self.deployment.lab, self.deployment.home.public, arrivals, 201)
        self.deployment.settle()
        work.meter(self.name("logout"), self.deployment, "logout").once(report, map(wire.logout, sessions), 204)


def run(lab: Lab, report: Report) -> None:
    size = lab.options.size(10_000, 400)
    policies = {f"of-{each}": policy(default_limit=each, starts_per_minute=STARTS_PER_MINUTE) for each in (SMALL, size)}
    deployment = Deployment(lab, policies)
    small, large = Pools(deployment, SMALL, range(size)), Pools(deployment, size, range(SMALL))
    report.notes.append(f"{size:,} pools of {SMALL}, and {SMALL} pools of {size:,}.")
    work.in_turn(
        [each for pair in zip(small.lookups(), large.lookups(), strict=True) for each in pair], report, SECONDS
    )
    work.in_turn([small.evictions(), large.evictions()], report, SECONDS)
    for number in range(lab.options.rounds):
        small.log_out_a_quarter(number, report)
        large.log_out_a_quarter(number, report)
    for operation in OPERATIONS:
        name = f"Redis CPU of {large.name(operation)} / pool of {SMALL}"
        report.ratio(name, work.REDIS_CPU, large.name(operation), small.name(operation), Target("at most", 2))
