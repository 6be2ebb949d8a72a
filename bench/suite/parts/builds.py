"""What a change costs: this build against another, on the same requests."""

from pathlib import Path

from .. import tokens, work, wrk
from ..deployment import ABROAD, DEVICES, HOME, Deployment
from ..lab import Lab
from ..population import fill
from ..report import Report

OURS, THEIRS = "this build", "the other"
KINDS = AT_HOME, FORWARDED, EVICTION = "heartbeat at home", "forwarded heartbeat", "start with eviction"


def works_of(lab: Lab, build: str, binary: Path) -> list[work.Work]:
    deployment = Deployment(lab, regions=(HOME, ABROAD), name=build.replace(" ", "-"), binary=binary)
    owners = tokens.hs256(range(lab.options.size(20_000, 200)))
    beating, starting = owners[::2], owners[1::2]
    sessions = fill(deployment, beating)
    fill(deployment, starting)
    return [
        work.heartbeats(f"{AT_HOME}, {build}", deployment, sessions),
        work.heartbeats(f"{FORWARDED}, {build}", deployment, sessions, entry=deployment.nodes[1]),
        work.evictions(f"{EVICTION}, {build}", deployment, starting, DEVICES, limit=2, first=10),
    ]


def run(lab: Lab, report: Report) -> None:
    options = lab.options
    if not options.against:
        report.notes.append("Without --against, both builds are the same, and the ratios show the machine's noise.")
    ours, theirs = works_of(lab, OURS, options.binary), works_of(lab, THEIRS, options.against or options.binary)
    steady = wrk.Pace.steady(lab)
    paces = (steady, steady, steady.quarter())
    for kind, pace, *pair in zip(KINDS, paces, ours, theirs, strict=True):
        work.in_turn([each.at(pace) for each in pair], report)
        for costs, column in (("nodes", work.NODE_CPU), ("nodes and Redis", work.BOTH_CPU)):
            report.ratio(f"{kind}: {costs} / {THEIRS}", column, f"{kind}, {OURS}", f"{kind}, {THEIRS}")
