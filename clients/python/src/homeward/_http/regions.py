"""Turns a call into a request for the regions, and their answer into JSON or an exception."""

import json
import re
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from .call import Call
from .connection import Request
from .directory import Directory

_HEADER_VALUE = re.compile(r"[!-~]{1,1024}")


def is_header_safe(value: object) -> bool:
    return isinstance(value, str) and _HEADER_VALUE.fullmatch(value) is not None


def acting_once(headers: str) -> str:
    """Adds a new key, by which Homeward knows the copies of one call."""
    return f"{headers}Idempotency-Key: {secrets.token_urlsafe(24)}\r\n"


class Regions:
    def __init__(self, urls: Sequence[str], timeout: float, *, discover: bool = True) -> None:
        self._directory = Directory(urls, timeout, discover=discover)

    def call(
        self, method: str, target: str, headers: str, fields: Mapping[str, object] | None = None, *, needs: str = ""
    ) -> Any:  # noqa: ANN401
        """Gives the answer's JSON object. The request may arrive more than once, so it must be safe to repeat.

        After a success without the field that `needs` names, the next region is asked.
        """
        body = b""
        if fields is not None:
            body = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
            headers += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        answer = Call(self._directory, Request(method, target, headers, body), needs).run()
        if answer.reply.status >= 300:
            raise answer.refusal()
        return answer.fields

    def close_idle(self) -> None:
        for place in self._directory.places:
            place.pool.close_idle()
