"""What fsck found."""

import msgspec

CLEAN, REPAIRED, DAMAGED = 0, 1, 4


class BackendReport(msgspec.Struct):
    name: str
    url: str
    state: str
    missing: int = 0
    corrupt: int = 0
    repaired: int = 0
    repairable: bool = False
    """Whether it answers, and a repair may write to it."""


class Report(msgspec.Struct):
    margin: int
    """How many more backends may be lost. Negative if something is lost already."""
    objects: int = 0
    missing: int = 0
    corrupt: int = 0
    repaired: int = 0
    backends: list[BackendReport] = []
    lost: list[str] = []
    """A path in a snapshot begins with `@` and the snapshot's name."""
    at_risk: dict[str, int] = {}
    """Some of the files that have less than the full margin, with theirs."""
    problems: list[str] = []
    unreadable_commits: list[str] = []
    mended: list[str] = []

    @property
    def outcome(self) -> int:
        left = self.missing + self.corrupt - self.repaired
        if left or self.lost or self.problems or self.unreadable_commits:
            return DAMAGED
        return REPAIRED if self.repaired or self.mended else CLEAN
