"""What fsck found."""

import msgspec

from keylessfs.volume.volume import Fork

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


class ForkReport(msgspec.Struct):
    commit: int
    acknowledged: bool
    """Whether something shows that it was. Only then does the fork change an exit code."""
    text: str

    @classmethod
    def of(cls, fork: Fork) -> "ForkReport":
        return cls(fork.tip.number, fork.acknowledged, fork.describe())


class GivenUp(msgspec.Struct):
    path: str
    """As in `Report.lost`, or empty for what is no file."""
    text: str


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
    forks: list[ForkReport] = []
    notes: list[str] = []
    given_up: list[GivenUp] = []

    def add_rescued(self, commit: int, acknowledged: bool, resolved: bool, text: str) -> None:
        if not resolved:
            self.forks.append(ForkReport(commit, acknowledged, text))
        else:
            (self.mended if acknowledged else self.notes).append(text)

    def add_earlier(self, earlier: "Report") -> None:
        """Count what a check before this one has repaired."""
        rows = {row.url: row for row in self.backends}
        pairs: list[tuple[Report | BackendReport, Report | BackendReport]] = [(self, earlier)]
        pairs += [(rows[row.url], row) for row in earlier.backends if row.url in rows]
        for now, then in pairs:
            corrupt = min(then.corrupt, then.repaired)
            now.corrupt += corrupt
            now.missing += then.repaired - corrupt
            now.repaired += then.repaired

    @property
    def outcome(self) -> int:
        left = self.missing + self.corrupt - self.repaired
        forked = any(fork.acknowledged for fork in self.forks)
        if left or self.lost or self.problems or self.unreadable_commits or forked:
            return DAMAGED
        return REPAIRED if self.repaired or self.mended or self.given_up else CLEAN
