"""Gives orders to a client in `crowd/`, which holds the sockets and checks every delivery."""

import json
from typing import Any

from .checks import Failure, require
from .lab import BENCH, Lab


class SocketClient:
    def __init__(self, lab: Lab, kind: str, *arguments: object) -> None:
        self._kind = kind
        self.process = lab.spawn(kind, "node", BENCH / "crowd" / f"{kind}.js", *arguments, piped=True)
        orders, replies = self.process.child.stdin, self.process.child.stdout
        if not orders or not replies:
            raise Failure("the socket client has no pipes")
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
