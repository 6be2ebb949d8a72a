"""What a region's nodes cost its stores while no request comes."""

import time

from ..checks import progress
from ..deployment import ABROAD, HOME, Deployment
from ..lab import Lab
from ..node import paused
from ..report import Report, Target

REGISTRY = "registry, % of a core"
# Long enough for nodes that were paused to catch up.
WARM_UP = 3


def name(count: int) -> str:
    return f"{count} idle node" + "s" * (count > 1)


def measure(deployment: Deployment, count: int, report: Report) -> None:
    registry, store = deployment.home.shards[0], deployment.global_store
    nodes = [node for node in deployment.nodes if node.region == HOME]

    def counters() -> dict[str, float]:
        return {
            REGISTRY: 100 * registry.process.cpu_seconds(),
            "its commands/s": registry.calls().total(),
            "global store, % of a core": 100 * store.process.cpu_seconds(),
            "its requests/s": store.calls().total(),
            "each node, % of a core": 100 * sum(node.process.cpu_seconds() for node in nodes[:count]) / count,
        }

    with paused(nodes[count:]):
        time.sleep(WARM_UP)
        before, began = counters(), time.monotonic()
        time.sleep(deployment.lab.options.seconds)
        after, seconds = counters(), time.monotonic() - began
    report.detail(name(count), {column: (after[column] - before[column]) / seconds for column in after})
    progress(f"  {name(count)}: {report.details[name(count)][REGISTRY][-1]:.1f}% of a core")


def run(lab: Lab, report: Report) -> None:
    deployment = Deployment(lab, regions=(HOME, ABROAD), takes_over=True)
    bounds = {lab.options.size(10, 2): 2, lab.options.size(40, 3): 3}
    for _ in range(max(bounds) - 1):
        deployment.add_node()
    deployment.settle()
    for _ in range(lab.options.rounds):
        for count in (1, *bounds):
            measure(deployment, count, report)
    deployment.settle()
    for count, bound in bounds.items():
        report.ratio(
            f"registry CPU with {name(count)} / with 1", REGISTRY, name(count), name(1), Target("at most", bound)
        )
