"""The TOML file that says where a volume's backends are."""

from keylessfs.config.edit import (
    add_backend,
    remove_backend,
    replace_backend,
    update_volume,
    write_new,
)
from keylessfs.config.locations import find, locate, place
from keylessfs.config.model import MAX_BACKENDS, Config, ConfigError, MountConfig, SnapshotsConfig
from keylessfs.config.reader import load, parse_options
from keylessfs.config.removed_backends import find_even_removed, remember_removed

__all__ = [
    "MAX_BACKENDS",
    "Config",
    "ConfigError",
    "MountConfig",
    "SnapshotsConfig",
    "add_backend",
    "find",
    "find_even_removed",
    "load",
    "locate",
    "parse_options",
    "place",
    "remember_removed",
    "remove_backend",
    "replace_backend",
    "update_volume",
    "write_new",
]
