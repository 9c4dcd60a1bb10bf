"""Never point new data at lost bytes: look for a pack's shares before anything shares from it."""

from functools import partial

import trio

from keylessfs.store import scrub
from keylessfs.store.records import ObjectRef
from keylessfs.store.scrub import Verdict
from keylessfs.volume.records import pack_key, parse_pack
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import Blocked


class Shareable:
    def __init__(self, state: State) -> None:
        self._state = state
        self._store = state.store
        self._checking: dict[ObjectRef, trio.Event] = {}
        self._store.quarantine.recheck_all()  # the store outlives a turn

    def allows(self, pack: int) -> bool:
        """May raise `Blocked`."""
        packer = self._state.view.packer
        if packer and (pack == packer.number or pack in packer.sealed):
            return True  # it is in memory, and no commit counts before it is stored
        entry = self._state.view.catalog.get(pack_key(pack))
        if entry is None:
            return False
        ref = parse_pack(entry).ref
        allowed = self._store.quarantine.allows(ref)
        if allowed is None:
            raise Blocked(partial(self._check, ref))
        return allowed

    async def is_kept(self, ref: ObjectRef) -> bool:
        """Unlike `allows`, it excuses the late shares that an interrupted writer leaves behind."""
        writer, store = self._state.writing(), self._store
        if ref.number in writer.packer.sealed:
            return True
        owed = writer.debts.recorded()
        survey = await scrub.examine(store, ref, quick=True)
        members = survey.codec.members(ref.id)
        excused = all(members[index] in owed for index in survey.bad())
        return excused and survey.margin >= 0 and not store.quarantine.is_bad(ref)

    async def _check(self, ref: ObjectRef) -> None:
        if ref in self._checking:
            await self._checking[ref].wait()
            return
        self._checking[ref] = trio.Event()
        try:
            self._store.quarantine.checked(ref, present=await self._is_present(ref))
        finally:
            self._checking.pop(ref).set()

    async def _is_present(self, ref: ObjectRef) -> bool:
        """Whether it is as safe as an upload now would be: on all that answer, and on a quorum."""
        store = self._store
        codec = store.codec_of(ref)
        asked = [index for conn, index in store.holders(codec, ref.id).items() if conn.usable]
        verdicts, _ = await scrub.fetch_all(store, codec, ref, asked, quick=True)
        answers = [verdict for verdict in verdicts.values() if verdict is not Verdict.AWAY]
        enough = len(answers) >= store.roster.quorum(codec.layout)
        return enough and all(verdict is Verdict.GOOD for verdict in answers)
