"""The TOML file that says where a volume's backends are."""

from keylessfs.config.edit import (
    add_backend,
    remove_backend,
    replace_backend,
    update_volume,
    write_new,
)
from keylessfs.config.former import find_even_former, note_former
from keylessfs.config.locations import find, locate, place
from keylessfs.config.model import MAX_BACKENDS, Config, ConfigError, MountConfig
from keylessfs.config.reader import load, parse_options

__all__ = [
    "MAX_BACKENDS",
    "Config",
    "ConfigError",
    "MountConfig",
    "add_backend",
    "find",
    "find_even_former",
    "load",
    "locate",
    "note_former",
    "parse_options",
    "place",
    "remove_backend",
    "replace_backend",
    "update_volume",
    "write_new",
]
