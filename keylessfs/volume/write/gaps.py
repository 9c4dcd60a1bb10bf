"""Shares that a member is known to lack.

A debt is no such knowledge: a put that failed may have landed, and what was missed may have been
deleted since. So only a gap excuses a writer from keeping a commit for the members that are behind.
"""

from collections.abc import Iterable, Sequence

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import ObjectId
from keylessfs.volume.records import pack_key, parse_pack
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.tree.btree import Tree


class Gaps:
    """One of each kind is enough for a member. To forget one costs only room."""

    def __init__(self, catalog: Tree) -> None:
        self._catalog = catalog
        self._commits: dict[int, int] = {}
        self._nodes: dict[int, ObjectId] = {}
        """By member, the catalog node that it was seen to lack of a commit."""
        self._packs: dict[tuple[int, int], tuple[int, ObjectId]] = {}
        """By member and epoch, the first pack that it lacks, with the number in the catalog."""

    def add_commit(self, members: Iterable[int], number: int) -> None:
        self._commits.update(dict.fromkeys(members, number))

    def add_node(self, members: Sequence[int], commit: int, node: ObjectId) -> None:
        self.add_commit(members, commit)
        self._nodes.update(dict.fromkeys(members, node))

    def add_pack(self, members: Iterable[int], number: int, pack: ObjectId) -> None:
        for member in members:
            self._packs.setdefault((member, pack.epoch), (number, pack))

    def is_gap(self, member: int, object_id: ObjectId) -> bool:
        known = self._packs.get((member, object_id.epoch))
        return self._nodes.get(member) == object_id or (known is not None and known[1] == object_id)

    def forget_commits(self, member: int) -> None:
        self._commits.pop(member, None)
        self._nodes.pop(member, None)

    def forget_pack(self, pack: ObjectId) -> None:
        self._packs = {key: x for key, x in self._packs.items() if x[1] != pack}

    def forget(self, members: Iterable[int], only_epoch: int | None = None) -> None:
        """Before these members may be given what they lack."""
        for member in members:
            self.forget_commits(member)
            for key in [x for x in self._packs if x[0] == member and only_epoch in (None, x[1])]:
                del self._packs[key]

    def any_in(self, base: int, next_pack: int) -> bool:
        """Whether some member lacks part of the newest commit, which has this base and tail."""
        if any(number >= base for number in self._commits.values()):
            return True
        for key, (number, pack) in list(self._packs.items()):
            try:
                entry = self._catalog.get(pack_key(number))
            except (Blocked, Unreadable, Damaged):
                continue  # it may have been dropped
            if entry is None or parse_pack(entry).ref.id != pack:
                del self._packs[key]
            elif number < next_pack:
                return True
        return False
