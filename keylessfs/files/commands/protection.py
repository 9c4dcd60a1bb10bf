"""What `get` must never remove from this machine: the volume's own means of life."""

import os
from contextlib import suppress
from pathlib import Path

from keylessfs.config import Config
from keylessfs.errors import Error
from keylessfs.files.folder import Identity
from keylessfs.upkeep import access
from keylessfs.upkeep.directories import look_at_each

BACKEND = "it is a backend of this volume"


def _identity(found: os.stat_result) -> Identity:
    return found.st_dev, found.st_ino


async def identities_of_backends(config: Config) -> set[Identity]:
    return {_identity(x) for x in (await look_at_each(config.backends, os.stat)).values()}


def _way_to(path: str | Path, why: str) -> dict[Identity, str]:
    """What is at a path, and the symlinks that lead there."""
    found, ahead = {}, [Path(path)]
    with suppress(OSError):  # it is not there
        found[_identity(os.stat(path))] = why
    while ahead:
        way = ahead.pop()
        for step in (way, *way.parents):
            if step.is_symlink() and (link := _identity(step.lstat())) not in found:
                found[link] = "the volume's config leads through this symlink"
                ahead.append(step.parent / step.readlink())
    return found


async def protected(config: Config) -> dict[Identity, str]:
    found: dict[Identity, str] = {}
    for each in (await look_at_each(config.backends, lambda path: _way_to(path, BACKEND))).values():
        found |= each
    for path, why in (
        (config.path, "it is the config of this volume"),
        (config.key_file, "it is the key file of this volume"),
        (config.public_key_file, "it is the public key of this volume"),
        (access.settings_of(config).notes, "it holds this machine's notes on its volumes"),
    ):
        if path:
            found |= _way_to(path, why)
    return found


def irreplaceable(config: Config) -> dict[Identity, str]:
    """A backup may hold an earlier key under the same name, and the volume is lost with its key."""
    why = "it would replace the key file of this volume. Copy it to another place."
    with suppress(OSError):  # it is not there
        if config.key_file:
            return {_identity(config.key_file.stat()): why}
    return {}


def require_outside(target: bytes, guarded: dict[Identity, str]) -> None:
    path = Path(os.fsdecode(os.path.realpath(target)))
    for step in (path, *path.parents):
        if step.exists() and (why := guarded.get(_identity(step.stat()))):
            raise Error(f"--delete does not work in {step}: {why}. Choose another target.")
