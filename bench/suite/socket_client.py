"""Gives orders to a client in another process."""

import json
from typing import Any

from .checks import Failure, require
from .lab import BENCH, Lab


class PipedClient:
    """It reads one order a line and answers with a line, both in JSON."""

    def __init__(self, lab: Lab, kind: str, *command: object) -> None:
        self._kind = kind
        self.process = lab.spawn(kind, *command, piped=True)
        orders, replies = self.process.child.stdin, self.process.child.stdout
        if not orders or not replies:
            raise Failure(f"the {kind} client has no pipes")
        self._orders, self._replies = orders, replies

    def order(self, name: str, **arguments: int) -> Any:  # noqa: ANN401
        self.begin(name, **arguments)
        return self.result(name)

    def begin(self, name: str, **arguments: int) -> None:
        print(json.dumps({"name": name, **arguments}), file=self._orders, flush=True)

    def result(self, name: str) -> Any:  # noqa: ANN401
        reply = self._replies.readline()
        require(bool(reply), f"the {self._kind} client gave up during {name}")
        return json.loads(reply)


class SocketClient(PipedClient):
    """A client in `crowd/`, which holds the sockets and checks every delivery."""

    def __init__(self, lab: Lab, kind: str, *arguments: object) -> None:
        super().__init__(lab, kind, "node", BENCH / "crowd" / f"{kind}.js", *arguments)
