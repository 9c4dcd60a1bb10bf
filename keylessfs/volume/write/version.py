"""How far a writer's changes have got."""

from typing import NamedTuple


class Version(NamedTuple):
    files: int
    catalog: int
    touches: int

    def covers(self, other: "Version") -> bool:
        # Part by part: a checkpoint takes the catalog at a later moment than the files.
        return all(mine >= theirs for mine, theirs in zip(self, other, strict=True))
