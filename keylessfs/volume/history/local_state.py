"""All that a client keeps: what it last saw of a volume, to notice when backends show it less.

None of it is secret, and a missing or damaged note is ignored.
"""

import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from blake3 import blake3

from keylessfs.errors import Error
from keylessfs.store.records import Layout, decode, encode

log = logging.getLogger(__name__)

_LONGEST = 1 << 20


def _line(text: bytes) -> bytes:
    return b"%s %s\n" % (text, blake3(text).hexdigest(4).encode())


class _File:
    """One line of text with a checksum."""

    def __init__(self, folder: Path | None, name: str, risk: str) -> None:
        self._path = folder and folder / name
        self._risk = risk

    def read(self) -> list[str]:
        if self._path is None:
            return []
        try:
            with self._path.open("rb") as file:
                line = file.read(_LONGEST)
        except OSError:
            return []
        text = line.rpartition(b" ")[0]
        return text.decode().split() if line == _line(text) else []

    def layouts(self) -> list[Layout]:
        return [decode(bytes.fromhex(word), Layout) for word in self.read()]

    def write(self, *words: object) -> None:
        if self._path is None:
            return
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(_line(" ".join(map(str, words)).encode()))
            draft.replace(self._path)
        except OSError as error:
            log.warning("%s would go unnoticed: %s", self._risk, error)
            self._path = None


def _setting(layout: Layout) -> object:
    keyed = bool(layout.key_check)
    return layout.scheme, layout.threshold, layout.options, len(layout.members), keyed


class LocalState:
    def __init__(self, folder: Path | None, volume_id: bytes) -> None:
        self._commit = _File(folder, volume_id.hex(), "a rollback of all backends")
        self._layouts = _File(folder, f"{volume_id.hex()}-layouts", "a forged change of scheme")
        self._former = _File(folder, f"{volume_id.hex()}-former", "a replayed scheme")
        self.bad_packs = folder and folder / f"{volume_id.hex()}-bad-packs"
        self._held = False
        self.seen = self._read_commit()
        """The epoch and number of the newest commit that this machine knows was acknowledged."""
        self.layouts = self._layouts.layouts()
        """Those that the volume had when this machine last used it, with the newest last."""
        self.all_layouts = [*self._former.layouts(), *self.layouts]
        """One for each setting that this machine has ever seen the volume have."""

    def _read_commit(self) -> tuple[int, int]:
        epoch, number = map(int, self._commit.read() or (0, 0))
        return epoch, number

    def hold(self) -> None:
        """Note no later commit in this process."""
        self._held = True

    def advance(self, epoch: int, number: int) -> None:
        if (epoch, number) > self.seen and not self._held:
            self.seen = epoch, number
            if self.seen > self._read_commit():
                self._commit.write(epoch, number)

    def go_back(self, epoch: int, number: int) -> None:
        """The user has given up all that came after this commit."""
        self.seen = epoch, number
        self._commit.write(epoch, number)

    def use(self, layouts: Sequence[Layout]) -> None:
        if self.layouts != list(layouts):
            former = {_setting(x): x for x in self.all_layouts}
            if former.keys() - set(map(_setting, layouts)):
                self._former.write(*(encode(layout).hex() for layout in former.values()))
            self.all_layouts = [*former.values(), *layouts]
            self.layouts = list(layouts)
            self._layouts.write(*(encode(layout).hex() for layout in layouts))


def bind(
    folder: Path | None, config: Path, urls: Iterable[str], volume_id: bytes, *, named: bool
) -> None:
    """Tie a config to its volume, and refuse another unless the config has `named` it.

    A config that keeps none of its places has been written anew, and is bound anew.
    """
    name = f"config-{_digest(os.path.realpath(config))}"
    file = _File(folder, name, "a change of volume behind this config")
    places, before = sorted(map(_digest, urls)), file.read()
    if before and before[0] != volume_id.hex() and not named and set(before[1:]) & set(places):
        raise Error(
            f"{config} opened volume {before[0]} before, but its backends now show volume "
            f"{volume_id.hex()}. Nothing was read or written.\n"
            "Set `id` under [volume] to the one that you mean."
        )
    if before != [volume_id.hex(), *places]:
        file.write(volume_id.hex(), *places)


def _digest(text: str) -> str:
    return blake3(os.fsencode(text)).hexdigest(16)
