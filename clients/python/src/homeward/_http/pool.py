"""The connections to one URL. It takes no lock, since a fork could copy one that another thread holds."""

import os
import re
import socket
import ssl
import time
from collections import deque
from urllib.parse import urlsplit

from .connection import Connection, Reply, Request, seconds_until

MAX_IDLE = 32
# A firewall drops a long-idle connection without a word, and using it would look like a region that hangs.
MAX_IDLE_SECONDS = 30.0
# A request may be held for a takeover, but a handshake never is.
CONNECT_SECONDS = 2.0
_URL = re.compile(r"https?://(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::\d{1,5})?(?:/[\w.~%/-]*)?", re.ASCII)


class Pool:
    def __init__(self, url: str) -> None:
        # The message leaves the URL out, in case a password is what is wrong with it.
        if not isinstance(url, str) or not _URL.fullmatch(url):
            raise ValueError("each URL must be http(s)://host[:port][/path], with no password or query")
        parts = urlsplit(url)
        self._host = parts.hostname or ""
        self._host.encode("idna")  # A name that cannot be looked up fails here, instead of in each request.
        self._port = parts.port or (443 if parts.scheme == "https" else 80)
        self._authority, self._prefix = parts.netloc, parts.path.rstrip("/")
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._idle: deque[tuple[Connection, int, float]] = deque(maxlen=MAX_IDLE)

    def encode(self, request: Request) -> bytes:
        method, target, headers, body = request
        return f"{method} {self._prefix}{target} HTTP/1.1\r\nHost: {self._authority}\r\n{headers}\r\n".encode() + body

    def get(self, target: str, timeout: float) -> Reply:
        """Asks on a new connection, and so leaves the kept ones to the calls. Whatever goes wrong is an `OSError`."""
        deadline = time.monotonic() + timeout
        connection = self.connect(deadline)
        connection.begin(self.encode(Request("GET", target)))
        try:
            return connection.advance(deadline)
        finally:
            self.give_back(connection)

    def close_idle(self) -> None:
        while idle := self.take_idle():
            idle.close()

    def take_idle(self) -> Connection | None:
        while True:
            try:
                connection, process, since = self._idle.pop()
            except IndexError:
                return None
            # Two processes on one socket would read each other's sessions. Closing a copy leaves the parent's open.
            if process == os.getpid() and time.monotonic() - since < MAX_IDLE_SECONDS:
                return connection
            connection.close()

    def give_back(self, connection: Connection) -> None:
        if connection.is_reusable:
            self._idle.append((connection, os.getpid(), time.monotonic()))
        else:
            connection.close()

    def connect(self, deadline: float) -> Connection:
        stream = socket.create_connection((self._host, self._port), min(CONNECT_SECONDS, seconds_until(deadline)))
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return Connection(self._tls.wrap_socket(stream, server_hostname=self._host) if self._tls else stream)
