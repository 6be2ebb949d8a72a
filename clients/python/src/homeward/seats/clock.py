"""Time that goes on while the machine sleeps."""

import time
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Moment:
    """Read from two clocks, since the monotonic one stops in a suspend and the other can be set back."""

    wall: float = field(default_factory=lambda: time.time())
    monotonic: float = field(default_factory=lambda: time.monotonic())

    def elapsed(self) -> float:
        return max(time.time() - self.wall, time.monotonic() - self.monotonic)
