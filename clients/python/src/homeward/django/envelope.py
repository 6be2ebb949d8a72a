"""What a Django session keeps in `private`."""

import ipaddress
from base64 import b64decode, b64encode
from typing import NamedTuple, Self

MAX_NAME_BYTES = 256


class Login(NamedTuple):
    """What Homeward is told when a user's session starts. It is kept, because each new key is a new start."""

    sid: str | None = None
    device_name: str | None = None
    client_address: str | None = None

    @classmethod
    def cleaned(cls, sid: str | None, device_name: str | None, client_address: str | None) -> Self:
        """The name and the address come from headers, and an odd header must not stop a login."""
        printable = "".join(filter(str.isprintable, device_name or ""))
        name = printable.encode()[:MAX_NAME_BYTES].decode(errors="ignore")
        try:
            address = str(ipaddress.ip_address((client_address or "").strip().partition("%")[0]))
        except ValueError:
            address = None
        return cls(sid or None, name or None, address)


class Envelope(NamedTuple):
    serialized: bytes
    """The output of `SESSION_SERIALIZER`, which need not be text."""
    expires_at: float
    """Django counts from the last save. Homeward's own timer cannot: a read may restart it, and a policy bounds it."""
    login: Login

    def to_private(self) -> dict[str, object]:
        return {"django": b64encode(self.serialized).decode(), "expires_at": self.expires_at, **self.login._asdict()}

    @classmethod
    def from_private(cls, private: object) -> Self | None:
        """Gives None for a session that something other than this engine started."""
        if not isinstance(private, dict) or not {"django", "expires_at"} <= private.keys():
            return None
        return cls(b64decode(private["django"]), private["expires_at"], Login(*map(private.get, Login._fields)))
