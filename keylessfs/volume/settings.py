"""What a user, or the simulation, may choose about an open volume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from keylessfs.store.codec import UserKeys
from keylessfs.store.host import Host
from keylessfs.volume.holder import Process


@dataclass(frozen=True)
class Sizes:
    """None of these is part of the format. Tests shrink them to reach every case quickly."""

    pack: int = 8 << 20
    block: int = 2 << 20
    node: int = 16 << 10
    inline: int = 1 << 20
    """The most file data that one commit carries itself."""
    chain: int = 64
    """The most commits, and below the most bytes, that a mount has to replay."""
    journal: int = 4 << 20
    changes: int = 6 << 20
    """Memory for changes to a tree, above which they are folded in."""
    garbage: int = 64 << 20
    """The least that is worth a gc in the background."""
    packs_a_pass: int = 1 << 12
    """How many of the catalog's entries gc holds at a time."""
    scratch: int = 16 << 20
    """Memory for each of gc's tables, beyond which it goes to a temporary file."""
    chunk: int = 1 << 20
    """The largest. With another size, data is cut elsewhere, and what was stored is not found."""
    segment: int = 2048
    """The hints in one segment of the deduplication index, and below the most segments."""
    segments: int = 2048


@dataclass(frozen=True)
class Declared:
    """What the config says of the volume's scheme: the user's word."""

    scheme: str | None = None
    threshold: int | None = None
    options: Mapping[str, str] = field(default_factory=dict)


class Observer:
    """Told of the changes that did not come through whoever has the volume open."""

    def moved_on(self) -> None:
        """A reader has moved to a newer commit."""

    def new_name(self, folder: int, name: bytes) -> None:
        """Upkeep has made a name, which a kernel may remember as missing."""


@dataclass(frozen=True)
class Settings:
    volume_id: bytes | None = None
    write: bool = False
    turns: bool = False
    """Take a short lease, and watch for other writers who wait for it."""
    only_if_free: bool = False
    """Raise `Taken` rather than wait for a turn."""
    gives_way: bool = False
    """Let long upkeep raise `GiveWay`, for a caller who then runs it again."""
    steal: bool = False
    accept_rollback: bool = False
    accept_fork: bool = False
    """Open the head even if what this machine last saw lies in a fork."""
    snapshot: str | None = None
    keys: UserKeys = field(default_factory=UserKeys)
    cache_size: int = 128 << 20
    disk_cache: int = 1 << 30
    caches: Path | None = None
    """The folder in which each volume has its disk cache."""
    commit_interval: float = 5.0
    poll_interval: float = 5.0
    compression: bool = True
    deduplication: bool = True
    write_quorum: int | None = None
    patience: float = 300.0
    upload_limit: int | None = None
    """In bytes a second, over all remote backends."""
    download_limit: int | None = None
    notes: Path | None = None
    """The folder for this machine's notes."""
    config: Path | None = None
    declared: Declared = field(default_factory=Declared)
    process: Process = field(default_factory=Process)
    host: Host = field(default_factory=Host)
    clock: Callable[[], int] | None = None
    """For the times of files, in place of the host's."""
    observer: Observer = field(default_factory=Observer)
    sizes: Sizes = field(default_factory=Sizes)
