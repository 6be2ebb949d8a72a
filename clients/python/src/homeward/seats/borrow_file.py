"""Keeps a borrowed seat between runs of the app."""

import json
import logging
import os
import tempfile
from pathlib import Path

from .._http import is_header_safe
from ..errors import Unverified
from .certificates import Certificate, Verifier

logger = logging.getLogger("homeward")


def load(path: Path, verifier: Verifier) -> tuple[str, Certificate] | None:
    """Gives the session's ID and its certificate. A file that proves nothing is as good as none."""
    try:
        match json.loads(path.read_bytes()):
            case {"session_id": str(session_id), "certificate": text} if is_header_safe(session_id):
                return session_id, verifier.saved(text)
        raise ValueError("it holds something else")
    except FileNotFoundError:
        return None
    except (OSError, ValueError, Unverified) as error:
        logger.warning("Ignoring the borrowed seat in %s: %s", path, error)
        return None


def save(path: Path, session_id: str, certificate: Certificate) -> None:
    """Only the user can read it, and a crash leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=path.name)
    try:
        with os.fdopen(descriptor, "w") as file:
            json.dump({"session_id": session_id, "certificate": certificate.text}, file)
            file.flush()
            os.fsync(descriptor)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        logger.warning("Cannot remove %s: %s", path, error)
