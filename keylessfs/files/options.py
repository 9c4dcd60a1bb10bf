"""What a copy is asked to do beyond copying, and its account of what it did."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

Complain = Callable[[bytes, str], None]
"""Takes a path, and what is wrong with it."""


@dataclass(frozen=True)
class Options:
    update: bool = False
    delete: bool = False
    exclude: Callable[[Sequence[bytes], bytes, bool], bool] | None = None
    dry_run: bool = False
    announce: Callable[[str, bytes], None] = lambda action, path: None
    """Is told of each change: "copy" or "update" and the source, or "delete" and the target."""
    watched: bool = False
    """Whether its progress is shown, so that some work to get that right is not in vain."""


@dataclass(slots=True)
class Summary:
    """Directories count only when they are excluded or deleted."""

    copied: int = 0
    bytes: int = 0
    unchanged: int = 0
    updated: int = 0
    """Files whose contents were there, and which got new attributes."""
    excluded: int = 0
    deleted: int = 0
    failed: int = 0
    in_inbox: bool = False

    def add(self, other: "Summary") -> None:
        for name in ("copied", "bytes", "unchanged", "updated", "excluded", "deleted", "failed"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
