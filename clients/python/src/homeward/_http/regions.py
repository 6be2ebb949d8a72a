"""Tries the regions in order, and turns their answers into JSON or an exception."""

import json
import logging
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..errors import Ended, NoSeat, Refused, Unavailable
from .connection import BadAnswer
from .pool import Pool

AVOID_SECONDS = 10.0
_HEADER_VALUE = re.compile(r"[!-~]{1,1024}")

logger = logging.getLogger("homeward")


def is_header_safe(value: object) -> bool:
    return isinstance(value, str) and _HEADER_VALUE.fullmatch(value) is not None


class Regions:
    def __init__(self, urls: Sequence[str], timeout: float) -> None:
        if isinstance(urls, str) or not urls:
            raise ValueError("give a list of one URL or more")
        self._pools = [Pool(url) for url in urls]
        self._timeout = timeout
        self._avoided_until: dict[Pool, float] = {}

    def call(
        self, method: str, target: str, headers: str, fields: Mapping[str, object] | None = None, *, needs: str = ""
    ) -> Any:  # noqa: ANN401
        """Gives the answer's JSON object. The request may arrive more than once, so it must be safe to repeat.

        A success without the field that `needs` names counts as that region's outage.
        """
        body = b""
        if fields is not None:
            body = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
            headers += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        failures, waits = [], []
        for pool in self._in_order():
            try:
                reply = pool.request(method, target, headers, body, self._timeout)
                waits.append(reply.retry_after())
                status, answer = _parse(reply.status, reply.body)
                if needs and status < 300 and needs not in answer:
                    raise BadAnswer(f"the answer has no {needs}")
            except OSError as error:
                self._avoided_until[pool] = time.monotonic() + AVOID_SECONDS
                failures.append(f"{pool.url}: {error}")
                logger.warning("Homeward is unavailable at %s", failures[-1])
                continue
            self._avoided_until.pop(pool, None)
            if status < 300:
                return answer
            is_foreign = (status, answer.get("field")) == (403, "Homeward-Session")
            is_over = status == 410 or is_foreign or (status, answer["code"]) == (404, "unknown_session")
            kind = Ended if is_over else NoSeat if answer["code"] == "limit_reached" else Refused
            raise kind(status, answer["code"], answer.get("detail", ""), answer, reply.retry_after())
        unavailable = Unavailable(f"no region of Homeward answered ({'; '.join(failures)})")
        unavailable.retry_after = min(filter(None, waits), default=None)
        raise unavailable

    def close_idle(self) -> None:
        for pool in self._pools:
            pool.close_idle()

    def _in_order(self) -> Iterator[Pool]:
        """A region that failed lately comes last, but is still tried: it may be the first to come back."""
        avoided = []
        for pool in self._pools:
            until = self._avoided_until.get(pool)
            if until is None:
                yield pool
            elif time.monotonic() < until:
                avoided.append(pool)
            else:
                # This request finds out whether it is back. Other threads stay away, in case it still hangs.
                self._avoided_until[pool] = time.monotonic() + self._timeout
                yield pool
        yield from avoided


def _parse(status: int, body: bytes) -> tuple[int, dict[str, Any]]:
    """What is not Homeward's own word, such as a proxy's 404 or 410, is an outage, so that it logs nobody out."""
    if status == 204:
        return status, {}
    try:
        answer = json.loads(body.decode())
    except ValueError:
        answer = None
    if not isinstance(answer, dict) or (status >= 300 and "code" not in answer):
        raise BadAnswer(f"status {status}, with a body that is not Homeward's")
    if status >= 500 or status == 408:
        raise BadAnswer(f"status {status}, {answer.get('cause', answer['code'])}")
    return status, answer
