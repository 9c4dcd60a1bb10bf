"""Which packs new data may point into: those whose shares were just seen, and never seen bad."""

import logging
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

import trio

from keylessfs.store.records import Kind, ObjectRef

log = logging.getLogger(__name__)

_MOST_REMEMBERED = 1 << 16
_BELIEVED_FOR = 600.0  # seconds, since a mount may run for months


class Quarantine:
    def __init__(self) -> None:
        self.folder: Path | None = None
        """Holds an empty file for each bad pack, since fsck and `get` can't write to the volume."""
        self._unnoted: set[bytes] = set()
        self._checked: OrderedDict[bytes, tuple[float, bool]] = OrderedDict()

    def found_bad(self, ref: ObjectRef) -> None:
        """For damage that the sizes of the shares may not show."""
        if ref.id.kind is not Kind.PACK:
            return
        if self.folder:
            try:
                self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self.folder.mkdir(exist_ok=True)
                (self.folder / ref.id.nonce.hex()).touch()
                return
            except OSError as error:
                log.warning("later commands won't know that %s is damaged: %s", ref, error)
        if len(self._unnoted) < _MOST_REMEMBERED:
            self._unnoted.add(ref.id.nonce)

    def found_whole(self, ref: ObjectRef) -> None:
        """Every byte of every share has been read, and was right."""
        self._unnoted.discard(ref.id.nonce)
        if self.folder:
            with suppress(OSError):  # a note that stays only costs an upload
                (self.folder / ref.id.nonce.hex()).unlink()

    def recheck(self, ref: ObjectRef) -> None:
        self._checked.pop(ref.id.nonce, None)

    def recheck_all(self) -> None:
        self._checked.clear()

    def checked(self, ref: ObjectRef, *, present: bool) -> None:
        self.recheck(ref)
        self._checked[ref.id.nonce] = trio.current_time() + _BELIEVED_FOR, present
        if len(self._checked) > _MOST_REMEMBERED:
            self._checked.popitem(last=False)

    def allows(self, ref: ObjectRef) -> bool | None:
        """None if its shares have to be checked first."""
        if self.is_bad(ref):
            return False
        until, present = self._checked.get(ref.id.nonce, (0.0, None))
        return present if present is None or trio.current_time() < until else None

    def is_bad(self, ref: ObjectRef) -> bool:
        nonce = ref.id.nonce
        return (
            nonce in self._unnoted or len(self._unnoted) >= _MOST_REMEMBERED or self._noted(nonce)
        )

    def _noted(self, nonce: bytes) -> bool:
        try:
            return self.folder is not None and (self.folder / nonce.hex()).exists()
        except OSError:
            return True  # there may be a note that can't be seen
