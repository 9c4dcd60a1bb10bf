"""The one thing a client keeps: the newest commit it has seen, to notice a rollback.

It is no secret, and a missing or damaged note is ignored.
"""

import logging
import os
from pathlib import Path

from blake3 import blake3

log = logging.getLogger(__name__)


class Note:
    def __init__(self, folder: Path | None, volume_id: bytes) -> None:
        self._path = folder and folder / volume_id.hex()
        self.seen = self._read()

    def _read(self) -> tuple[int, int]:
        if self._path is None:
            return 0, 0
        try:
            with self._path.open("rb") as file:
                epoch, number, _ = (text := file.read(100)).split()
            seen = int(epoch), int(number)
        except (OSError, ValueError):
            return 0, 0
        return seen if text == self._text(*seen) else (0, 0)

    @staticmethod
    def _text(epoch: int, number: int) -> bytes:
        text = f"{epoch} {number}".encode()
        return b"%s %s\n" % (text, blake3(text).hexdigest(4).encode())

    def advance(self, epoch: int, number: int) -> None:
        if (epoch, number) <= self.seen:
            return
        self.seen = epoch, number
        if self._path is None or self.seen <= self._read():
            return
        draft = self._path.with_suffix(f".{os.getpid()}")
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(self._text(epoch, number))
            draft.replace(self._path)
        except OSError as error:
            log.warning("a rollback of all backends would go unnoticed: %s", error)
            self._path = None
