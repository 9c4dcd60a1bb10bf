"""What a config says, once it is checked and in normal form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from keylessfs.backends.base import Location
from keylessfs.errors import Error

MAX_BACKENDS = 64


class ConfigError(Error):
    """The config can't be read, understood or changed. The message never repeats a secret."""


@dataclass(frozen=True, slots=True)
class MountConfig:
    cache_size: int = 128 * 2**20
    """In bytes."""
    disk_cache: int = 2**30
    """In bytes, or 0 for none."""
    commit_interval: float = 5.0
    compression: bool = True
    deduplication: bool = True
    write_quorum: int | None = None
    patience: float = 300.0
    upload_limit: int | None = None
    """In bytes a second."""
    download_limit: int | None = None
    poll_interval: float = 5.0
    shared: bool = False


@dataclass(frozen=True, slots=True)
class SnapshotsConfig:
    every: float | None = None
    """In seconds."""
    keep: Mapping[str, int] = field(default_factory=dict)
    """By rule: "last", "hourly" and so on. With no rule, all are kept."""


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    backends: tuple[Location, ...]
    id: str | None = None
    """32 lower-case hex digits."""
    threshold: int | None = None
    scheme: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    """The scheme's options, as `schemes.create` takes them."""
    allow_weak: bool = False
    key_file: Path | None = None
    public_key_file: Path | None = None
    mount: MountConfig = field(default_factory=MountConfig)
    snapshots: SnapshotsConfig = field(default_factory=SnapshotsConfig)
