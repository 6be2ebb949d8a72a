"""JWTs, minted before the load begins."""

import base64
import hmac
import json
import secrets
import threading
import time
from collections.abc import Iterable
from http.server import BaseHTTPRequestHandler, HTTPServer

from .checks import require
from .lab import BENCH, Lab

SECRET = secrets.token_hex(24)
EXPIRY = int(time.time()) + 86_400


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unsigned(algorithm: str, owners: Iterable[int], claims: dict[str, object]) -> list[str]:
    """Owners' names are of one length, because the requests of a tape must be."""
    header = encode(json.dumps({"alg": algorithm, "typ": "JWT"}).encode())
    rest = json.dumps({"exp": EXPIRY, **claims}, separators=(",", ":"))[1:].encode()
    return [header + "." + encode(b'{"sub":"%s",%s' % (owner_name(owner).encode(), rest)) for owner in owners]


def owner_name(owner: int) -> str:
    """A UUID, as most issuers have it."""
    return f"{owner:08x}-5f2e-4c1a-9b7d-3e8a6c0d4f21"


def hs256(owners: Iterable[int], **claims: object) -> list[str]:
    key = SECRET.encode()
    return [f"{text}.{encode(hmac.digest(key, text.encode(), 'sha256'))}" for text in unsigned("HS256", owners, claims)]


class Issuer:
    """Has RS256 tokens for some owners, and publishes their key as a JWKS."""

    def __init__(self, lab: Lab, owners: Iterable[int]) -> None:
        texts = unsigned("RS256", owners, {})
        signer = lab.spawn("signer", "node", BENCH / "sign.js", piped=True).child
        lines = signer.communicate("\n".join(texts), timeout=300)[0].splitlines()
        require(signer.returncode == 0, "the RS256 tokens could not be signed")
        document = lines[0].encode()
        self.tokens = [f"{text}.{signature}" for text, signature in zip(texts, lines[1:], strict=True)]

        class Keys(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.send_response(200)
                self.send_header("Content-Length", str(len(document)))
                self.end_headers()
                self.wfile.write(document)

            def log_message(self, format: str, *args: object) -> None:
                pass

        address = lab.address()
        threading.Thread(target=HTTPServer(address, Keys).serve_forever, daemon=True).start()
        self.url = f"http://{address}/jwks.json"
