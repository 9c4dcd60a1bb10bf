"""Where objects lie in a tree of files. Directories, SFTP and rclone all use this one layout."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from keylessfs.backends.names import split

# The one folder that grows with the volume. It has a subfolder for each first character.
FANNED = "data"

is_temporary = re.compile(r"\.put-[0-9a-f]{16}").fullmatch

_SECONDS_TO_FINISH = 3600


def subfolder_of(folder: str, leaf: str) -> str:
    return leaf[0] if folder == FANNED else ""


def parent_of(name: str) -> str:
    """The directory that holds an object, from the backend's root."""
    folder, leaf = split(name)
    return f"{folder}/{subfolder_of(folder, leaf)}".rstrip("/")


def path_of(name: str) -> str:
    return f"{parent_of(name)}/{split(name)[1]}"


def temporary_name() -> str:
    return f".put-{os.urandom(8).hex()}"


class Temporaries:
    """The files that one remote backend writes to before it renames them into place."""

    def __init__(self) -> None:
        self._in_use: set[str] = set()
        self._abandoned: list[str] = []

    @contextmanager
    def beside(self, name: str) -> Iterator[str]:
        """A path for one put. If the put fails, the path counts as abandoned."""
        path = f"{parent_of(name)}/{temporary_name()}"
        self._in_use.add(path)
        try:
            yield path
        except BaseException:
            # Any that are forgotten here are still found by their age.
            self._abandoned = [*self._abandoned[-63:], path]
            raise
        finally:
            self._in_use.remove(path)

    def take_abandoned(self) -> list[str]:
        paths, self._abandoned = self._abandoned, []
        return paths

    def is_stale(self, path: str, modified: float) -> bool:
        """A wrong clock does no harm: a put that loses its file fails, and is made again."""
        return (
            bool(is_temporary(path.rpartition("/")[2]))
            and path not in self._in_use
            and time.time() - modified > _SECONDS_TO_FINISH
        )
