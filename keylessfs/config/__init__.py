"""The TOML file that says where a volume's backends are."""

from keylessfs.config.edit import (
    add_backend,
    remove_backend,
    replace_backend,
    update_volume,
    write_new,
)
from keylessfs.config.locations import find, locate
from keylessfs.config.model import MAX_BACKENDS, Config, ConfigError, MountConfig
from keylessfs.config.reader import load, parse_options

__all__ = [
    "MAX_BACKENDS",
    "Config",
    "ConfigError",
    "MountConfig",
    "add_backend",
    "find",
    "load",
    "locate",
    "parse_options",
    "remove_backend",
    "replace_backend",
    "update_volume",
    "write_new",
]
