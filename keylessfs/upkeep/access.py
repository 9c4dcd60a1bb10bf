"""From a config to what opening its volume takes."""

import os
from pathlib import Path

from keylessfs.backends import Backend, connect
from keylessfs.config import Config
from keylessfs.store.codec import UserKeys
from keylessfs.upkeep import key_files
from keylessfs.volume.holder import Process
from keylessfs.volume.settings import Declared, Settings


def backends_of(config: Config) -> list[Backend]:
    return [connect(location) for location in config.backends]


def keys_of(config: Config) -> UserKeys:
    if config.key_file:
        return UserKeys(key=key_files.read_key(config.key_file))
    if config.public_key_file:
        return UserKeys(public_key=key_files.read(config.public_key_file, "public key file"))
    return UserKeys()


def _own_folder(variable: str, default: str) -> Path | None:
    """Under one of the XDG base directories. None if there is no home."""
    base = os.environ.get(variable, "")
    if not os.path.isabs(base):
        base = os.path.expanduser(default)
    return Path(base, "keylessfs") if os.path.isabs(base) else None


def state_folder() -> Path | None:
    return _own_folder("XDG_STATE_HOME", "~/.local/state")


def settings_of(config: Config) -> Settings:
    """For reading. Callers replace what they need otherwise."""
    state = state_folder()
    return Settings(
        volume_id=bytes.fromhex(config.id) if config.id else None,
        keys=keys_of(config),
        cache_size=config.mount.cache_size,
        disk_cache=config.mount.disk_cache,
        caches=_own_folder("XDG_CACHE_HOME", "~/.cache"),
        commit_interval=config.mount.commit_interval,
        poll_interval=config.mount.poll_interval,
        compression=config.mount.compression,
        deduplication=config.mount.deduplication,
        write_quorum=config.mount.write_quorum,
        patience=config.mount.patience,
        upload_limit=config.mount.upload_limit,
        download_limit=config.mount.download_limit,
        notes=state,
        process=Process(state=state),
        config=config.path,
        declared=Declared(config.scheme, config.threshold, config.options),
    )
