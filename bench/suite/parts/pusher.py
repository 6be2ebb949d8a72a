"""Deliveries on Pusher channels for each second of CPU time, against soketi."""

import secrets

from ..deployment import Deployment
from ..lab import BENCH, Address, Lab, Process
from ..report import Report, Target
from ..socket_client import SocketClient

SERVER, WITH_REDIS = "deliveries a CPU-second of the server", "of the server and its Redis"
APP, KEY, SECRET = "bench", secrets.token_hex(10), secrets.token_hex(24)


def soketi(lab: Lab) -> tuple[Address, list[Process]]:
    """One process with no Redis, which is its fastest way to run."""
    address, other = lab.address(), lab.address()
    process = lab.spawn("soketi", "node", BENCH / "soketi" / "serve.js", *address, other.port, APP, KEY, SECRET)
    process.wait_for_port(address)
    return address, [process]


def homeward(lab: Lab) -> tuple[Address, list[Process]]:
    node = Deployment(lab, apps={APP: {"key": KEY, "secret": SECRET, "subscription_count": False}}).home
    return node.public, [node.process, node.shards[0].process]


def compare(lab: Lab, channels: int, audience: int, report: Report) -> None:
    shape = f"{channels} channel{'s' * (channels > 1)} of {audience:,}"
    servers = {f"Homeward, {shape}": homeward(lab), f"soketi, {shape}": soketi(lab)}
    clients = {
        name: SocketClient(lab, "channels", *address, APP, KEY, SECRET) for name, (address, _) in servers.items()
    }
    for client in clients.values():
        client.order("connect", sockets=channels * audience, audience=audience)
        # Node.js needs a while to compile what it runs.
        client.order("broadcast", seconds=lab.options.seconds)
    for _ in range(lab.options.rounds):
        for name, (_, processes) in servers.items():
            before = [process.cpu_seconds() for process in processes]
            heard = clients[name].order("broadcast", seconds=lab.options.seconds)
            spent = [process.cpu_seconds() - then for process, then in zip(processes, before, strict=True)]
            report.detail(name, {SERVER: heard / spent[0], WITH_REDIS: heard / sum(spent)})
    ours, theirs = servers
    report.ratio(f"{shape}: node and Redis / soketi", WITH_REDIS, ours, theirs, Target("at least", 1))
    report.ratio(f"{shape}: the node alone / soketi", SERVER, ours, theirs)


def run(lab: Lab, report: Report) -> None:
    for channels, audience in ((lab.options.size(500, 20), 2), (1, lab.options.size(1_000, 40))):
        compare(lab, channels, audience, report)
        lab.stop_all()
