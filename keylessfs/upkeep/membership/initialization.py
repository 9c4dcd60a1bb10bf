"""`init`: from a config to a new volume."""

import fcntl
import os
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import trio

from keylessfs import config as configs
from keylessfs import schemes
from keylessfs.config import Config
from keylessfs.errors import Error, UsageError
from keylessfs.fs.filesystem import create_filesystem
from keylessfs.fs.records import Caller
from keylessfs.schemes.base import KEY_SIZE, Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.password_hash import looks_random
from keylessfs.store.records import SALT_SIZE
from keylessfs.upkeep import access, key_files
from keylessfs.upkeep.membership import preflight
from keylessfs.upkeep.membership.reservation import reserved
from keylessfs.volume.creation import require_blank
from keylessfs.volume.settings import Settings

_FOR_ANOTHER_INIT = 60.0


@dataclass(frozen=True)
class Initialized:
    id: str
    scheme: Scheme
    warnings: list[str]


def key_for(config: Config) -> bytes | None:
    """The config's key: read from its file, or drawn now if that is still to be written."""
    if config.key_file is None:
        if config.public_key_file:
            raise UsageError("public_key_file needs key_file too, for the private key")
        return None
    if config.key_file.exists():
        return key_files.read_key(config.key_file)
    while not looks_random(key := os.urandom(KEY_SIZE)):
        continue  # it would switch the password hash on for nothing
    return key


def new_keys(key: bytes | None, salt: bytes) -> UserKeys:
    """For a volume that gets this key now. The salt is used only if the key might be guessed."""
    return UserKeys(key, salt=salt if key and not looks_random(key) else b"")


def save_keys(config: Config, scheme: Scheme, key: bytes | None) -> list[str]:
    if key is None or config.key_file is None:
        return []
    files = [x.resolve() for x in (config.path, config.key_file, config.public_key_file) if x]
    if len(set(files)) < len(files):
        raise UsageError("the config, `key_file` and `public_key_file` must be different files")
    public = config.public_key_file and scheme.public_key()
    if not config.key_file.exists():
        key_files.write_new(config.key_file, key.hex().encode() + b"\n")
    elif config.key_file.is_file() and key_files.read_key(config.key_file) != key:
        # It was absent when this key was drawn. A pipe is not checked, since it is read only once.
        raise Error(
            f"{config.key_file} was written by something else meanwhile. Nothing was changed. "
            "Run this again to use that key, or name another file."
        )
    if public and config.public_key_file:
        if not config.public_key_file.exists():
            key_files.write_new(config.public_key_file, public)
        elif key_files.read(config.public_key_file, "public key file") != public:
            raise UsageError(
                f"{config.public_key_file} belongs to another key or volume. "
                "Name a new file, or delete this one if an interrupted init left it."
            )
    return [f"without {config.key_file}, nothing can open this volume. Keep copies of it."]


def has_public_key(config: Config, scheme: Scheme) -> bool:
    """Whether the config's file holds it. One that is kept only elsewhere is taken to."""
    try:
        path, public = config.public_key_file, scheme.public_key()
    except UsageError:
        return False  # this setting has none
    return not (path and path.is_file()) or key_files.read(path, "public key file") == public


@asynccontextmanager
async def _alone_in(folder: Path) -> AsyncIterator[None]:
    """Two at once might write the same config."""
    with ExitStack() as stack:
        with suppress(OSError):  # a missing folder is reported later, and NFS has no such lock
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            deadline = trio.current_time() + _FOR_ANOTHER_INIT
            while not _has_locked(descriptor):
                if trio.current_time() > deadline:
                    raise Error(
                        f"{folder} is locked, likely by another `keylessfs init`. "
                        "Run this again when that has ended."
                    )
                await trio.sleep(0.05)
        yield


def _has_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


async def found(config: Config, *, write_config: bool) -> Initialized:
    async with _alone_in(config.path.absolute().parent):
        return await _found(config, write_config=write_config)


async def _found(config: Config, *, write_config: bool) -> Initialized:
    if config.id:
        raise Error(
            f"{config.path} already belongs to volume {config.id}, and init never overwrites one. "
            "For a new volume, use a config without that `id`."
        )
    keys = new_keys(key_for(config), os.urandom(SALT_SIZE))
    name, count = config.scheme or schemes.DEFAULT, len(config.backends)
    scheme = preflight.choose_scheme(
        name, count, config.threshold, config.options, keys.master, allow_weak=config.allow_weak
    )
    preflight.check_apart(config.backends, config.backends)
    preflight.check_key_apart(config.key_file, config.backends)
    if not os.access(config.path.absolute().parent, os.W_OK) and write_config:
        raise Error(f"can't write {config.path}: its folder is missing or read-only")
    listed = config.backends
    config = replace(config, backends=tuple(map(preflight.noting_mount_point, listed)))
    with preflight.leaving_no_directory(config.backends), ExitStack() as stack:
        backends = access.backends_of(config)
        for backend in backends:
            stack.callback(backend.close)
        conns = [Connection(backend) for backend in backends]
        warnings = await preflight.prove(conns, scheme.threshold)
        await require_blank(conns)
        async with reserved(conns, access.state_folder()):
            # These first, so that a volume is never without its key or the list of its backends.
            # The key file stays after a failure, since another volume may have taken it up.
            written = [x for x in [config.public_key_file] if x and not x.exists()]
            warnings += save_keys(config, scheme, keys.key)
            try:
                if write_config:
                    configs.write_new(
                        replace(config, threshold=scheme.threshold, scheme=scheme.name)
                    )
                    written.append(config.path)
                owner = Caller(os.getuid(), os.getgid())
                volume = await create_filesystem(backends, scheme, owner, Settings(keys=keys))
            except Error:
                for path in written:
                    path.unlink()  # no anchor was stored, or all are taken back
                raise
    try:
        configs.update_volume(config.path, {"id": volume.hex()})
        for before, after in zip(listed, config.backends, strict=True):
            if before != after and not write_config:
                configs.replace_backend(config.path, before, after)
    except configs.ConfigError as error:
        warnings.append(f'{error}\nAdd id = "{volume.hex()}" under [volume] yourself.')
    return Initialized(volume.hex(), scheme, warnings + preflight.cautions(scheme))
