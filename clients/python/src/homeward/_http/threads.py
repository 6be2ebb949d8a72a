"""Threads that never keep a process from ending."""

import threading
from collections.abc import Callable


def in_background(job: Callable[[], object]) -> bool:
    """Gives False if there is no thread to be had, as in an `atexit` handler."""
    try:
        threading.Thread(target=job, name="homeward-request", daemon=True).start()
    except RuntimeError:
        return False
    return True
