"""Redis servers, alone or as a Cluster, and enough of a client to question them."""

import re
import shutil
import socket
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .checks import Failure, wait_until
from .lab import Lab

SLOTS = 16_384


def redis_program() -> str:
    return "redis-server" if shutil.which("redis-server") else "valkey-server"


class Redis:
    def __init__(self, lab: Lab, name: str, *flags: object) -> None:
        self.address = lab.address()
        self.process = lab.spawn(
            f"redis-{name}",
            *(redis_program(), "--bind", lab.host, "--port", self.address.port, "--protected-mode", "no"),
            *("--save", "", "--maxmemory-policy", "noeviction", "--loglevel", "warning", *flags),
        )
        self.process.wait_for_port(self.address)
        self._stream = socket.create_connection(self.address, timeout=60).makefile("rwb")

    def call(self, *words: object) -> Any:  # noqa: ANN401
        return self.pipeline([words])[0]

    def pipeline(self, commands: Iterable[tuple[object, ...]]) -> list[Any]:
        count = 0
        for command in commands:
            words = [str(word).encode() for word in command]
            self._stream.write(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words))
            count += 1
        self._stream.flush()
        return [self._reply() for _ in range(count)]

    def info(self, section: str) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self.call("INFO", section).splitlines() if ":" in line)

    def calls(self) -> Counter[str]:
        """How often each command has run, in scripts too."""
        found = re.findall(r"cmdstat_(\S+):calls=(\d+)", self.call("INFO", "commandstats"))
        return Counter({command: int(count) for command, count in found})

    def stored_bytes(self) -> int:
        """Everything that it has allocated since it started."""
        memory = self.info("memory")
        return int(memory["used_memory"]) - int(memory["used_memory_startup"])

    def _reply(self) -> object:
        line = self._stream.readline().decode()
        kind, rest = line[:1], line[1:-2]
        match kind:
            case "+":
                return rest
            case ":":
                return int(rest)
            case "$":
                return None if int(rest) < 0 else self._stream.read(int(rest) + 2)[:-2].decode(errors="replace")
            case "*":
                return [self._reply() for _ in range(int(rest))]
        raise Failure(f"{self.process.name} said: {rest or 'nothing'}")


def start_cluster(lab: Lab, name: str, count: int) -> list[Redis]:
    """Shards that split the slots evenly, without replicas."""
    shards: list[Redis] = []
    for index in range(count):
        bus = lab.address()
        flags = ("--cluster-enabled", "yes", "--cluster-config-file", lab.file("nodes.conf"))
        ports = ("--cluster-port", bus.port, "--cluster-announce-ip", lab.host, "--bind-source-addr", lab.host)
        shard = Redis(lab, f"{name}-{index + 1}", *flags, *ports)
        shard.call("CLUSTER", "ADDSLOTSRANGE", SLOTS * index // count, SLOTS * (index + 1) // count - 1)
        shard.call("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for earlier in shards:
            earlier.call("CLUSTER", "MEET", *shard.address, bus.port)
        shards.append(shard)
    wait_until("the Cluster forms", lambda: all("cluster_state:ok" in each.call("CLUSTER", "INFO") for each in shards))
    return shards
