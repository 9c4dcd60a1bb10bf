"""What a writer must not delete besides its own state, and the pruning of all other commits.

It keeps the last commit that every member holds whole, every fork, and whatever it can't place in
its ancestry, since the commit that needs such an object may still be on its way.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import trio
from msgspec.structs import replace

from keylessfs.store import scrub
from keylessfs.store.anchor import epoch_of
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, Unavailable, Unreadable
from keylessfs.store.parcels import Listing, list_folder
from keylessfs.store.records import COMMITS, Layout, ObjectId, ObjectRef, decode, encode
from keylessfs.volume import catalog
from keylessfs.volume.census import Census
from keylessfs.volume.history.ancestry import Ancestry, end_of, lineage_of
from keylessfs.volume.history.commits import CommitReader, History
from keylessfs.volume.history.forks import Fork, Outsiders, find_outsiders
from keylessfs.volume.lease import Lease, last_commit_under
from keylessfs.volume.records import Commit, Epoch, Lineage, Shape, Span, epoch_key
from keylessfs.volume.view import View

log = logging.getLogger(__name__)

WEEK = 7 * 86400 * 10**9
_TOO_NEW_TO_RULE_OUT = 3
_EVERY_NUMBER = (1 << 63) - 1


async def spare_kept(
    census: Census, view: View, listing: Listing, spans: Iterable[Span], layouts: Sequence[Layout]
) -> int:
    """Add all that these commits reach to a census, and give the size of what that added."""
    reader, added = CommitReader(view.store, listing, layouts), 0
    for span in spans:
        ids = [each for each in listing.objects if span.holds(each)]
        history = await reader.newest(ids)
        if not (history and history.head == max(ids)) and not reader.heard_all:
            raise Unavailable("a backend failed while an older commit was read. Run this again.")
        if history:
            added += await spare(census, View.beside(view.store, history))
    return added


async def spare(census: Census, view: View, keep: Callable[[ObjectRef], bool] = bool) -> int:
    gaps: list[tuple[bytes, bytes]] = []
    heard_all = view.store.roster.roll_call()
    tree = view.catalog.bridged(lambda node: scrub.is_gone(view.store, decode(node, ObjectRef)))
    added = await census.add(x async for x in catalog.objects(tree, lost=gaps) if keep(x))
    if gaps and not heard_all():
        raise Unavailable(
            "a commit that must be kept can't be read whole while a backend is away or fails. "
            "Reconnect or replace that backend, and run this again."
        )
    return added


def overdue(lineage: Lineage, now: int) -> set[int]:
    """The epochs whose objects outside the ancestry have had their week."""
    return {epoch for epoch, seen in lineage.strays.items() if now - seen > WEEK}


def _precedes(span: Span, checkpoint: ObjectId) -> bool:
    return (span.epoch, span.base) < (checkpoint.epoch, checkpoint.number)


def _latest_start_of_reshape(shape: Shape) -> tuple[int, int]:
    """A layout's anchors name the epoch that announced it, though not the commit."""
    epochs = [epoch_of(coding.generation) for coding in shape.codings[1:]]
    return min(epochs, default=0), _EVERY_NUMBER


class Retention:
    def __init__(self, view: View, history: History, lease: Lease, outsiders: Outsiders) -> None:
        self._view = view
        self._store = view.store
        self._roster = view.store.roster
        self._lease = lease
        self._chain, self._last = list(history.ids), history.commits[-1]
        self._previous = history.ids[0]
        self._trusted = history.trusted
        self._shape = self._last.shape
        self._reshape_began = _latest_start_of_reshape(self._shape)
        self._pruning = trio.Lock()
        self._surveyed: object = None
        lineage = lineage_of(history.head, self._last)
        self._origin, self._strays = lineage.origin, dict(lineage.strays)
        self._expired: set[int] = set()
        self._acknowledged = set(lineage.forks)
        self.restored, self.salvaged = lineage.restored, lineage.salvaged
        self._began = view.store.host.now()
        self._learn(outsiders)
        self.whole = self._whole_at_opening(history)
        """As `Commit.whole`."""
        self._newest: tuple[Span, ...] = (Span.of(history.ids),)
        self._let_go_at = 0, 0
        self.evidence: ObjectId | None = None
        """This commit and all before it stay, since a salvage may need what only they hold."""
        view.catalog.put(epoch_key(history.head.epoch), encode(end_of(history.head, self._last)))

    def _whole_at_opening(self, history: History) -> tuple[Span, ...]:
        head, listing = history.commits[-1], history.listing
        members = [conn for conn in listing.answered if conn.doubt is None]
        if head.owed:
            return head.whole
        holders = {conn.member for conn in members if conn not in history.lacking}
        if holders.issuperset(head.shape.places):
            return (*self._before_reshape(head.whole), Span.of(history.ids))
        # The absent ones may well hold it, and one that lacks it may have lost it since.
        return (*head.whole, Span.of(history.ids))

    @property
    def lineage(self) -> Lineage:
        forks = tuple(sorted(self._acknowledged))
        strays = dict(self._strays)
        return Lineage(self._origin, strays, forks, self._began, self.restored, self.salvaged)

    @property
    def ancestry(self) -> Ancestry:
        head = self._chain[-1]
        if head.epoch == self._lease.epoch:
            # A commit of this writer's that failed, or is under way, is no fork.
            head = replace(head, number=_EVERY_NUMBER)
        return Ancestry(self._view.catalog, head, self._last)

    @property
    def layouts(self) -> list[Layout]:
        """Those that a listed commit may be in, with the one in use last."""
        return [*self._trusted, *self._shape.layouts]

    def committed(self, chain: list[ObjectId], commit: Commit) -> None:
        if commit.roots:
            self._previous = self._chain[0]
        self._chain, self._last = list(chain), commit
        self._newest = (Span.of(chain),)

    def nothing_is_owed(self) -> None:
        if self._newest:
            self.whole = tuple(dict.fromkeys([*self._before_reshape(self.whole), *self._newest]))

    def _before_reshape(self, whole: tuple[Span, ...]) -> tuple[Span, ...]:
        """Until a reshape ends, later commits may need old and new members together.

        So none of them stands in for an earlier one, of which any may be the last that all held.
        """
        if len(self._shape.codings) == 1:
            return ()
        return tuple(x for x in whole if (x.epoch, x.head) <= self._reshape_began)

    def may_be_whole(self) -> None:
        """Keep the newest commit too, unless it has been let go: every member may hold it whole."""
        self.whole += tuple(x for x in self._newest if x not in self.whole)

    def keep_repaired(self, numbers: Iterable[int]) -> None:
        """Keep these of the head's last commits: a repair elsewhere may have made them whole."""
        epoch, let_go = self._chain[-1].epoch, self._let_go_at
        bases = [x.number for x in (self._previous, self._chain[0]) if x.epoch == epoch]
        for number in numbers:
            earlier = [base for base in bases if base <= number <= self._chain[-1].number]
            if earlier and (epoch, number) > let_go:
                self.whole = tuple(sorted({*self.whole, Span(epoch, max(earlier), number)}))

    def thin_out(self, supersedes: Callable[[Span, Span], bool]) -> None:
        """Of this writer's commits, keep none that a later one stands in for."""
        own = pairwise(x for x in self.whole if x.epoch == self._lease.epoch)
        if surplus := {older for older, newer in own if supersedes(newer, older)}:
            surplus.difference_update(self._before_reshape(self.whole))
            self.whole = tuple(x for x in self.whole if x not in surplus)

    async def rule_out(self, conn: Connection, has_gap: Callable[[View], Awaitable[bool]]) -> None:
        """Keep no commit for the only member that is behind, if it lacks part of that commit."""
        if not (uncertain := self.whole[1:-_TOO_NEW_TO_RULE_OUT]):
            return
        certain, names = self.whole[0], await conn.list(COMMITS, self._store.secret.parse)
        held = {(x.epoch, x.number) for x in Listing.of(self._store.secret, {conn: names}).objects}
        if (certain.epoch, certain.head) in held:  # or else this may be another disk
            lacked = {x for x in uncertain if (x.epoch, x.base) not in held}
            own = [x for x in uncertain if x.epoch == self._lease.epoch and x not in lacked]
            lacked.update([x async for x, view in self._views(own) if await has_gap(view)])
            self.whole = tuple(x for x in self.whole if x not in lacked)

    async def _views(self, spans: Sequence[Span]) -> AsyncIterator[tuple[Span, View]]:
        """Of those that can be read."""
        if not spans:
            return
        listing = await list_folder(self._roster, COMMITS, self._roster.quorum(self.layouts[-1]))
        reader = CommitReader(self._store, listing, self.layouts)
        for span in spans:
            heads = [x for x in listing.objects if span.holds(x) and x.number == span.head]
            if history := await reader.newest(heads):
                yield span, View.beside(self._store, history)

    def let_go(self) -> None:
        """Keep no commit for lagging members until the next one that all hold whole."""
        self.whole = self._newest = ()
        self._let_go_at = self._chain[-1].epoch, self._chain[-1].number

    def let_go_before(self, first: ObjectId) -> None:
        """Keep no commit older than this checkpoint for lagging members."""
        self.whole = tuple(x for x in self.whole if not _precedes(x, first))
        self._let_go_at = max(self._let_go_at, (first.epoch, first.number - 1))

    def keeps_before(self, first: ObjectId) -> bool:
        """Whether this writer, or the next, would keep such a commit."""
        return any(_precedes(x, first) for x in (*self.whole, *self._last.whole))

    def reshaped(self, shape: Shape) -> None:
        """The kept commit stays, since a member may miss the first commit of the new shape."""
        if len(self._shape.codings) == 1 < len(shape.codings):
            self._reshape_began = self._chain[-1].epoch, self._chain[-1].number
            self.may_be_whole()
        self._trusted, self._shape = {*self.layouts}, shape

    def restart_ancestry(self, head: ObjectId) -> None:
        """Its record is lost, so all before this commit counts as history, but for known forks."""
        forks = [(epoch - 1, _EVERY_NUMBER) for epoch in self.outsiders.held]
        self._origin = max(self._origin, min([(head.epoch, head.number), *forks]))
        self._surveyed = None

    def meet_stray(self, epoch: int) -> bool:
        """Start the week for an epoch that can't be placed. Gives whether that is news."""
        new = epoch not in {*self._strays, *self._expired} and epoch < self._lease.epoch
        if new:
            self._strays[epoch] = self._store.host.now()
        return new

    async def close(self, epochs: Iterable[int]) -> None:
        """The writers of these epochs are dead, so no further commit of theirs can arrive."""
        for epoch in sorted(epochs):
            record = await self.ancestry.epoch(epoch)
            self._view.catalog.put(epoch_key(epoch), encode(replace(record, closed=True)))
            self._strays.pop(epoch, None)

    @contextmanager
    def expiring(self, *, at_once: bool) -> Iterator[set[int]]:
        """Give up waiting for the epochs that have had their week, for the length of one sweep.

        Their writers may be alive and offline, so what arrives afterwards begins another week.
        """
        now = self._store.host.now()
        self._expired = set(self._strays) if at_once else overdue(self.lineage, now)
        self._strays = {x: seen for x, seen in self._strays.items() if x not in self._expired}
        try:
            yield self._expired
        finally:
            self._expired = set()

    async def _is_given_up(self, epoch: int) -> bool:
        return epoch in self._expired or (await self.ancestry.epoch(epoch)).closed

    async def absorb(self, fork: Fork) -> None:
        """Count a fork as history. All that only it had must be in an acknowledged commit."""
        news: list[tuple[int, Epoch]] = []
        try:
            async for epoch, record in fork.ancestry.epochs():
                if not await self.ancestry.includes(epoch, record.commit):
                    closed = (await self.ancestry.epoch(epoch)).closed
                    news.append((epoch, replace(record, closed=closed, absorbed=True)))
        except (Unreadable, Damaged) as error:
            log.warning("the fork's older commits stay apart from the volume's history: %s", error)
        for epoch, record in news:
            self._view.catalog.put(epoch_key(epoch), encode(record))
            self._acknowledged.discard(epoch)
        self._surveyed = None

    async def survey(self, listing: Listing) -> Outsiders:
        """The listed commits outside the ancestry, as they are now."""
        ancestry, own = self.ancestry, self._lease.epoch
        others = {x: held for x, held in listing.objects.items() if x.epoch != own}
        outside = {
            x: y for x, y in others.items() if not await ancestry.includes(x.epoch, x.number)
        }
        state = outside, listing.answered
        undecided = self.outsiders.unsure or len(self.outsiders.held) > len(self.outsiders.forks)
        if state != self._surveyed or undecided:
            known, listed = self._acknowledged, Listing(listing.answered, others)
            found = await find_outsiders(self._store, listed, ancestry, self.layouts, known, (0, 0))
            self._surveyed = state
            self._learn(found)
        return self.outsiders

    def _learn(self, outsiders: Outsiders) -> None:
        self.outsiders = outsiders
        self._acknowledged |= {fork.tip.epoch for fork in outsiders.forks if fork.acknowledged}
        for commit in outsiders.debris:
            self.meet_stray(commit.epoch)
        # Its lease is yet to arrive. The next to open the volume will take it for the head.
        self._lease.lost |= any(fork.tip.epoch > self._lease.epoch for fork in outsiders.forks)

    async def spent(self, listing: Listing, before: ObjectId) -> set[ObjectId]:
        """The listed commits, older than this one, that nothing needs."""
        outsiders = await self.survey(listing)
        # A fork's journal may build on ancestors, so its whole epoch stays.
        spared = set(outsiders.held)
        for epoch in {commit.epoch for commit in outsiders.debris}:
            if not await self._is_given_up(epoch):
                spared.add(epoch)
        older = [each for each in listing.objects if each < before and each.epoch not in spared]
        older = [each for each in older if self.evidence is None or each > self.evidence]
        kept = (*self.whole, *self._last.whole)  # the next writer knows only of the latter
        spent = [each for each in older if not any(span.holds(each) for span in kept)]
        if len(self._last.shape.codings) > 1:
            return {each for each in spent if not await self._may_announce(listing, each)}
        return set(spent)

    async def _may_announce(self, listing: Listing, commit_id: ObjectId) -> bool:
        """Without such a commit, a reader could take the one before the reshape for the newest."""
        reader = CommitReader(self._store, listing, self.layouts)
        await reader.fetch([commit_id])
        commit = reader.commits.get(commit_id)
        return commit is None or reader.codecs[commit_id].layout != commit.shape.layouts[-1]

    async def _spent_leases(self, conn: Connection) -> list[str]:
        """One that was handed back shows that a fork was acknowledged, so it may have to stay."""
        spent, ancestry = [], self.ancestry
        for name, lease in self._lease.handed_back(conn).items():
            closed = lease.epoch not in self.outsiders.held and await self._is_given_up(lease.epoch)
            if closed or await ancestry.includes(lease.epoch, last_commit_under(lease)):
                spent.append(name)
            else:
                self.meet_stray(lease.epoch)
        return spent

    async def prune(
        self, conns: Sequence[Connection], enough: Callable[[Iterable[Connection]], bool]
    ) -> tuple[list[Connection], list[Connection]]:
        """Delete the commits before the checkpoint before the last.

        Gives the backends where that was done, and those that have lost that older checkpoint.
        """
        parse = self._store.secret.parse
        async with self._pruning:
            newest, oldest = self._chain[0], self._previous
            names = dict(
                (await self._roster.ask(conns, lambda x: x.list(COMMITS, parse), enough)).answers
            )
            listing = Listing.of(self._store.secret, names)
            try:
                spent = await self.spent(listing, oldest)
                leases = {conn: await self._spent_leases(conn) for conn in names}
            except (Unreadable, Damaged) as error:
                log.warning("old commits are kept, since the ancestry can't be read: %s", error)
                return [], []

            async def prune_on(conn: Connection) -> None:
                commits = [name for name in names[conn] if (x := parse(name)) and x[0] in spent]
                await conn.delete(commits + leases[conn])
                self._lease.forget(conn, leases[conn])

            # A backend must keep showing the newest that it has seen, or a quorum could miss it.
            current = list(listing.objects.get(newest, ()))
            pruned = (await self._roster.ask(current, prune_on, enough)).answers
            ours = oldest.epoch == self._lease.epoch
            lost = [x for x in names if ours and x not in listing.objects.get(oldest, ())]
            return list(pruned), lost
