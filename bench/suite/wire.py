"""Requests as the bytes that wrk sends, and a client that sends the same bytes one at a time."""

import http.client
import socket
from dataclasses import dataclass
from typing import Self

from .checks import Failure
from .lab import Address


def request(method: str, path: str, header: str = "", body: str = "") -> bytes:
    lines = f"{header}\r\n" if header else ""
    if body:
        lines += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    return f"{method} {path} HTTP/1.1\r\nHost: bench\r\n{lines}\r\n{body}".encode()


def start(token: str, policy: str, device: int, wait: bool = False) -> bytes:
    """The device's name has the 16 bytes that the memory target allows."""
    named = '"device_type":"tv","device_name":"Living room TV 1"' + (',"wait":true' if wait else "")
    body = f'{{"policy":"{policy}","device_id":"device-{device:09}",{named}}}'
    return request("POST", "/sessions", f"Authorization: Bearer {token}", body)


def heartbeat(session: str, playback_token: str | None = None) -> bytes:
    header = f"Homeward-Playback-Token: {playback_token}" if playback_token else ""
    return request("POST", "/sessions/heartbeat", header, f'{{"session_id":"{session}"}}')


def read(session: str) -> bytes:
    return request("GET", "/sessions/current", f"Homeward-Session: {session}")


def logout(session: str) -> bytes:
    return request("DELETE", "/sessions/current", f"Homeward-Session: {session}")


def borrow(session: str) -> bytes:
    return request("POST", "/sessions/current/borrow", f"Homeward-Session: {session}", '{"seconds":3600}')


def listing(token: str, policy: str) -> bytes:
    return request("GET", f"/sessions?policy={policy}", f"Authorization: Bearer {token}")


def count(token: str, policy: str) -> bytes:
    return request("GET", f"/sessions/count?policy={policy}", f"Authorization: Bearer {token}")


@dataclass(frozen=True)
class Answer:
    status: int
    body: str
    served_by: str | None


@dataclass(frozen=True)
class Expected:
    status: int
    text: str = ""
    served_by: str | None = None

    def check(self, what: str, answer: Answer) -> None:
        if (
            answer.status != self.status
            or self.text not in answer.body
            or self.served_by not in (None, answer.served_by)
        ):
            raise Failure(f"{what}: got {answer} instead of {self}")


class Client:
    def __init__(self, address: Address) -> None:
        self._socket = socket.create_connection(address, timeout=60)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def ask(self, raw: bytes) -> Answer:
        self._socket.sendall(raw)
        with http.client.HTTPResponse(self._socket) as response:
            response.begin()
            return Answer(response.status, response.read().decode(), response.getheader("Homeward-Served-By"))


def ask(address: Address, raw: bytes) -> Answer:
    with Client(address) as client:
        return client.ask(raw)
