"""The longest call that Redis serves, and so everybody else's longest wait, under work that comes in bulk."""

from collections.abc import Callable

from .. import tokens, wire, wrk
from ..checks import wait_until
from ..deployment import Deployment, policy
from ..lab import Lab
from ..population import fill
from ..redis import Redis
from ..report import Report, Target

LONGEST = Target("at most", 25)
LISTED = "listed"


def longest_call_ms(registry: Redis, work: Callable[[], object]) -> float:
    registry.call("CONFIG", "SET", "slowlog-log-slower-than", 500, "slowlog-max-len", 100_000)
    registry.call("SLOWLOG", "RESET")
    work()
    return float(max((micros for _, _, micros, *_ in registry.call("SLOWLOG", "GET", -1)), default=500)) / 1000


def lapse(deployment: Deployment, name: str, pools: int, seats: int) -> float:
    """Seats that were taken one after the other lapse together when their TTL is cut."""
    node, sessions = deployment.home, fill(deployment, tokens.hs256(range(pools)), name, each=seats)

    def cut() -> None:
        deployment.change_policy(name, ttl="1s")
        wait_until("all have lapsed", lambda: node.sessions(policy=name) == 0 and node.is_at_rest(), pause=0.5)

    longest = longest_call_ms(node.shards[0], cut)
    wire.Expected(410, "expired").check("a lapsed seat", wire.ask(node.public, wire.heartbeat(sessions[0])))
    return longest


def run(lab: Lab, report: Report) -> None:
    options = lab.options
    pools, seats, size = options.size(100, 5), 200, options.size(1_000, 50)
    lapsing = {f"lapsing-{n}": policy(default_limit=seats, heartbeat="500ms", ttl="1h") for n in range(options.rounds)}
    unhurried = {"starts_per_minute": 60_000_000}
    policies = {name: table | unhurried for name, table in {**lapsing, LISTED: policy(default_limit=size)}.items()}
    deployment, owners = Deployment(lab, policies), tokens.hs256(range(8))
    rounds = [lapse(deployment, name, pools, seats) for name in lapsing]
    report.figure(f"longest Redis call while {pools} pools of {seats} lapse, ms", rounds, LONGEST)

    fill(deployment, owners, LISTED, each=size)
    node, tape = deployment.home, wrk.Tape(lab, (wire.listing(token, LISTED) for token in owners))
    wire.Expected(200, f'"active":{size},').check("a listing", wire.ask(node.public, tape.take()))
    rounds = [
        longest_call_ms(node.shards[0], lambda: wrk.flood(lab, node.public, tape, options.seconds))
        for _ in range(options.rounds)
    ]
    report.figure(f"longest Redis call under {wrk.CONNECTIONS} listings of {size:,} at once, ms", rounds, LONGEST)
