"""What requests cost at the rates that people run: far below the maximum, and at random moments."""

from dataclasses import replace

from .. import baselines, tokens, wire, work, wrk
from ..deployment import DEFAULT_TTL, DEVICES, Deployment, policy
from ..lab import Lab
from ..population import fill
from ..report import Report, Target

WEBDIS, AT_HOME, UNSWEPT = "webdis heartbeat", "heartbeat", "heartbeat with a TTL of a day"
WEBDIS_AGAIN = "webdis heartbeat, in turn with the shorter TTL"
LASTING = "lasting"
POLICIES = {DEVICES: policy(ttl=DEFAULT_TTL), LASTING: policy()}
NODES = WORKERS = 2


def against_webdis(lab: Lab, pace: wrk.Pace, report: Report) -> None:
    """The sessions lapse after three of their heartbeats, as by default, so the expiry index has its usual work."""
    owners = tokens.hs256(range(lab.options.owners))
    interval = 2 * len(owners) // (pace.rate or 1)
    expiring = policy(ttl=f"{lab.options.size(3 * interval, 90)}s", heartbeat="1s")
    deployment = Deployment(lab, {**POLICIES, DEVICES: expiring})
    theirs = baselines.webdis(WEBDIS, deployment, len(owners))
    again = replace(theirs, meter=replace(theirs.meter, name=WEBDIS_AGAIN))
    unswept = work.heartbeats(UNSWEPT, deployment, fill(deployment, owners, LASTING))
    for _ in range(lab.options.rounds):
        unswept.at(pace).measure(report, lab.options.size(5, 1))
        theirs.at(pace).measure(report, lab.options.size(5, 1))
    ours = work.heartbeats(AT_HOME, deployment, fill(deployment, owners)).at(pace)
    wrk.flood(lab, deployment.home.public, ours.tape, lab.options.size(2 * interval, 1), pace)
    for _ in range(lab.options.rounds):
        ours.measure(report, lab.options.size(2 * interval, 1))
        again.at(pace).measure(report, lab.options.size(5, 1))
    for name, baseline in ((AT_HOME, WEBDIS_AGAIN), (UNSWEPT, WEBDIS)):
        report.ratio(f"{name}: node and Redis / webdis", work.BOTH_CPU, name, baseline, Target("at most", 0.75))
        report.ratio(f"{name}: Redis / webdis's Redis", work.REDIS_CPU, name, baseline, Target("at most", 0.8))


def spread_over_nodes(lab: Lab, pace: wrk.Pace, shards: int, report: Report) -> None:
    """Each worker gathers for itself, so more of them cost more. Every node gets the whole pace."""
    deployment = Deployment(lab, POLICIES, name=f"spread-{shards}", shards=shards, workers=WORKERS)
    owners = tokens.hs256(range(lab.options.owners))
    fill(deployment, owners[: len(owners) // 5], LASTING)
    sessions = fill(deployment, owners)
    nodes = [deployment.home, *(deployment.add_node() for _ in range(NODES - 1))]
    where = f"{NODES} nodes of {WORKERS} workers" + (f", {shards} shards" if shards > 1 else "")

    def measure(operation: str, tapes: list[wrk.Tape], each: wrk.Pace) -> None:
        def tally() -> tuple[int, int]:
            right, wrong = zip(*(node.tally(operation) for node in nodes), strict=True)
            return sum(right), sum(wrong)

        meter = work.meter(f"{operation}, {where}", deployment, operation)
        costs = {**meter.costs, work.NODE_CPU: [node.process for node in nodes]}
        meter = replace(meter, tally=tally, costs=costs, pace=wrk.Pace(NODES * each.connections))
        by_node = {node.public: tape for node, tape in zip(nodes, tapes, strict=True)}
        meter.record(report, lambda: wrk.flood_all(lab, by_node, lab.options.seconds, each))

    beats = [wrk.Tape(lab, map(wire.heartbeat, sessions[number::NODES])) for number in range(NODES)]
    starts = [
        work.evictions("start", deployment, owners[number : len(owners) // 5 : NODES], LASTING, 2, first=10).tape
        for number in range(NODES)
    ]
    for _ in range(lab.options.rounds):
        measure("heartbeat", beats, pace)
        measure("start", starts, pace.quarter())


def run(lab: Lab, report: Report) -> None:
    pace = wrk.Pace.steady(lab)
    report.notes.append(f"{pace.rate:,} heartbeats a second for each node, from {pace.connections:,} connections.")
    against_webdis(lab, pace, report)
    for shards in (1, 3):
        lab.stop_all()
        spread_over_nodes(lab, pace, shards, report)
