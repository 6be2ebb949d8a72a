"""Python's `Backend`, which reads one session. It takes the same setting and orders as `user.js`."""

import json
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from homeward import Backend, HomewardError
from suite.lookup import look_up

SETTING = json.loads(sys.argv[1])
DATA = {"cart": 3}
requests: list[float] = []
plain_send = socket.socket.send


def resolve(host: str, port: int, *_: object) -> list[tuple[object, ...]]:
    return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (look_up(tuple(SETTING["resolver"]), host), port))]


def counting_send(stream: socket.socket, data: bytes) -> int:
    if data.startswith(b"GET /backend/"):
        requests.append(time.monotonic())
    return plain_send(stream, data)


def call_steadily(backend: Backend, session_id: str, seconds: int, rate: int) -> dict[str, object]:
    start, calls, errors = time.monotonic(), [], []
    requests.clear()

    def timed() -> tuple[float, float]:
        began = time.monotonic()
        try:
            session = backend.read(session_id)
            if not session or session.private != DATA:
                errors.append(f"a read gave {session}")
        except HomewardError as error:
            errors.append(repr(error))
        return began, time.monotonic()

    with ThreadPoolExecutor(seconds * rate) as threads:
        for number in range(seconds * rate):
            time.sleep(max(0, start + number / rate - time.monotonic()))
            calls.append(threads.submit(timed))
    return {"calls": [call.result() for call in calls], "errors": errors, "requests": len(requests)}


def main() -> None:
    socket.getaddrinfo, socket.socket.send = resolve, counting_send
    options: dict[str, Any] = {name: SETTING[name] for name in ("policy", "timeout") if name in SETTING}
    backend, session_id = Backend([SETTING["url"]], SETTING["key"], **options), ""
    for order in map(json.loads, sys.stdin):
        if order.pop("name") == "open":
            session_id = backend.start(owner="python", private=DATA).session_id
            print(json.dumps(session_id), flush=True)
        else:
            print(json.dumps(call_steadily(backend, session_id, **order)), flush=True)


if __name__ == "__main__":
    main()
