"""One-time pads, fresh from the operating system and overwritten after use."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def fresh(size: int) -> Iterator[bytes]:
    pads = os.urandom(size)
    try:
        yield pads
    finally:
        # Nobody else holds this object, unless it is so short that Python shares it.
        if size > 1:
            ctypes.memset(ctypes.c_char_p(pads), 0, size)
