"""A limit to the bytes a second, which the transfers of several backends and threads share."""

import threading
import time

_STEP = 0.05
_LEAST_STEP = 1 << 10


class Throttle:
    def __init__(self, rate: int) -> None:
        self.step = max(_LEAST_STEP, int(rate * _STEP))
        """The most bytes to send at once, if the line is to stay free for others in between."""
        self._rate = rate
        self._paid_at = 0.0
        self._lock = threading.Lock()

    def charge(self, size: int) -> float:
        """Count bytes that are being sent, and say for how many seconds to pause after them."""
        with self._lock:
            now = time.monotonic()
            self._paid_at = max(self._paid_at, now - _STEP) + size / self._rate
            return max(0.0, self._paid_at - now)
