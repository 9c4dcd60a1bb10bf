"""Three shared mounts, puts and gc take turns, while disks fail and machines crash and sleep."""

import errno
import stat
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass

import trio

from keylessfs.errors import Error
from keylessfs.files import opening, paths
from keylessfs.files.copying import drafting
from keylessfs.files.folder import Entry
from keylessfs.fs.directories import NOREPLACE
from keylessfs.fs.records import ROOT
from keylessfs.store.connection import Connection
from keylessfs.turns.command import Contention
from keylessfs.turns.shared_volume import open_shared
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.errors import Fenced, GiveWay, Revoked
from keylessfs.volume.opening import open_store
from keylessfs.volume.volume import Wait
from tests.simulation import commands, ending, faults
from tests.simulation.ledger import NAMES, Ledger, files_in
from tests.simulation.machines import Machine
from tests.simulation.model import read_all, require
from tests.simulation.workload import OWNER


@dataclass
class _Handle:
    claimed: object
    data: bytes


class _Story:
    def __init__(self, world):
        self.world = world
        self.ledger = Ledger()
        self.ended_well = []
        self.puts = []
        """(files, when it began, when it was acknowledged or None)"""
        self.contents = [world.random.randbytes(size) for size in (0, 900, 3000, 40_000, 40_000)]
        """Few, so that puts share chunks with files that others replace meanwhile."""
        self.purged = self.collected = self.upset = False

    def machine(self, role, host):
        world, machine = self.world, Machine(self.world, role, host)
        if world.chance(0.4):
            self.upset = True
            blow = world.random.choice([machine.crash, machine.sleep, machine.sleep])
            machine.after(world.random.randint(1, 150 * len(world.config)), blow)
        return machine

    def store(self, machine):
        return open_store([Connection(port) for port in machine.ports()], machine.settings())

    def may_lose_turns(self):
        return self.upset or bool(self.world.budget.behind)

    async def mount(self, host):
        machine = self.machine("shared", host)
        with machine.scope, machine.attempt("a shared mount", "all"):
            async with (
                self.store(machine) as store,
                open_shared(store, machine.settings(), Wait()) as shared,
            ):
                user = _User(self, machine, shared)
                for _ in range(self.world.random.randint(4, 12)):
                    await user.step()
            self.ended_well.append(machine)
            if shared.losses == user.losses:
                user.acknowledge()
            self.world.tally["turn lost"] += shared.losses
            require(self.may_lose_turns() or not shared.losses, "a turn was lost without cause")
        machine.dead = True

    async def put(self, host):
        world, pick, contention = self.world, self.world.random, Contention()
        await trio.sleep(pick.choice([0, 0, 1, 10]))
        machine = self.machine("put", host)
        if world.chance(0.6):
            contention.note()
        files = {
            b"puts/%d/%d" % (machine.pid, x): pick.choice(self.contents)
            for x in range(pick.randint(1, 3))
        } | {b"puts/common": pick.choice(self.contents) + b"%d" % machine.pid}
        self.puts.append(record := [files, trio.current_time(), None])
        with machine.scope, machine.attempt("put", "all"):
            try:
                async with (
                    self.store(machine) as store,
                    opening.writing(store, machine.settings(), Wait(), contention) as writable,
                ):
                    for path, data in files.items():
                        await self._send(writable.root, path.split(b"/"), data)
                record[2] = trio.current_time()
                world.did("put in parallel" if contention.recent else "put alone", machine.name)
            except Revoked as error:
                # Another put may have replaced the file whose chunks it was to share.
                collected = self.collected and "to share" in str(error)
                cause = self.purged or collected or world.budget.harmed
                require(cause, f"an upload was revoked without cause: {error}")
                world.did("upload revoked")
            except Fenced:
                require(self.may_lose_turns(), "a put lost its turn without cause")
            except (OSError, Error) as error:
                if "which the volume has given up since" in str(error):
                    # It has read the late commit of a writer that had lost its turn.
                    require(self.may_lose_turns(), f"a put failed with no turn lost: {error}")
                elif "another writer replaced it" in str(error):
                    # Two wrote the common file, over several turns.
                    require(len(self.puts) > 1, f"a put failed with no rival: {error}")
                else:
                    raise
        machine.dead = True

    async def _send(self, root, names, data):
        async with (
            paths.inside(root, names[:-1], create=True) as folder,
            drafting(folder, names[-1]) as draft,
        ):
            for start in range(0, len(data), 15_000):
                await draft.write(start, data[start : start + 15_000])
                await trio.sleep(self.world.random.choice([0, 0, 0.5, 3, 10]))
            await draft.finish(names[-1], Entry(stat.S_IFREG | 0o644, 0, 0, 0, 0, len(data)))

    async def collect(self):
        await trio.sleep(self.world.random.choice([0.5, 3, 10, 40]))
        machine, force = self.machine("gc", "g"), self.world.chance(0.3)
        self.collected, self.purged = True, self.purged or force
        settings = machine.settings(write=True, turns=True, gives_way=True)
        with machine.scope, machine.attempt("gc", "all"):
            try:
                while True:
                    with suppress(GiveWay):
                        async with (
                            self.store(machine) as store,
                            open_and_catch_up(store, settings, Wait()) as fs,
                        ):
                            await gc.collect(fs, purge=force, force=force)
                        break
            except Fenced:
                require(self.may_lose_turns(), "gc lost its turn without cause")
        machine.dead = True

    async def strike(self):
        for _ in range(self.world.random.choice([0, 1, 2, 4])):
            await trio.sleep(self.world.random.choice([0.05, 1, 5, 20]))
            faults.back_up(self.world)
            faults.strike(self.world)

    def check(self, final):
        self.ledger.check_order(final)
        for machine in self.ended_well:
            partly = self.collected or bool(self.world.budget.behind)
            self.ledger.check_rescue(machine, final, may_be_incomplete=partly)
        common = b"puts/common"
        latest = max((began for _, began, done in self.puts if done), default=None)
        allowed = [x[common] for x, _, done in self.puts if done is None or done >= latest]
        require(
            final.get(common) in allowed + [None] * (latest is None),
            "the file that every put wrote is not the last one's",
        )
        for files, _, done in self.puts:
            for path in files.keys() - {common}:
                whole = final.get(path) == files[path]
                require(whole or not (done or path in final), f"{path} is lost or torn")


class _User:
    """The programs on one shared mount."""

    def __init__(self, story, machine, shared):
        self.story, self.machine, self.shared = story, machine, shared
        self.world, self.pick = story.world, story.world.random
        self.handle = None
        self.unsynced = {}
        self.losses = 0

    async def step(self):
        steps = [self.create, self.rename, self.unlink, self.append, self.fsync, self.read]
        (step,) = self.pick.choices([*steps, self.pause, self.doze], [4, 2, 1, 7, 3, 1, 4, 1])
        with self.machine.attempt(step.__name__, "all"):
            try:
                await step()
            except Fenced:
                require(self.story.may_lose_turns(), "a turn was lost without cause")
            except OSError as error:
                self.world.did(errno.errorcode[error.errno], self.machine.name)
                lapsed = error.errno == errno.EIO and self.story.may_lose_turns()
                require(lapsed or error.errno in (errno.EBUSY, errno.ESTALE), f"{error}")

    async def _change(self, expected, change, effect):
        """`expected` gives the errno that the newest state calls for, or 0."""
        with await self.shared.changing() as fs:
            turn, code = await self.story.ledger.turn_of(self.machine, fs), 0
            try:
                result = await change(fs)
            except OSError as error:
                code = error.errno
            require(code == expected(turn), f"errno {code}, and not {expected(turn)}")
            if not code:
                effect(turn, result)
                self._note(turn)

    def _note(self, turn):
        turn.note()
        self.unsynced[turn] = len(turn.moments) - 1

    async def create(self):
        name = self.pick.choice(NAMES)

        def effect(turn, made):
            turn.live[name], turn.numbers[name] = b"", made[0]

        await self._change(
            lambda turn: errno.EEXIST * (name in turn.live),
            lambda fs: fs.create(ROOT, name, stat.S_IFREG | 0o644, OWNER),
            effect,
        )

    async def rename(self):
        (old, new), flags = self.pick.sample(NAMES, 2), self.pick.choice([0, NOREPLACE])

        def expected(turn):
            taken = flags and new in turn.live
            return errno.ENOENT if old not in turn.live else errno.EEXIST * taken

        def effect(turn, _):
            turn.live[new], turn.numbers[new] = turn.live.pop(old), turn.numbers.pop(old)

        await self._change(expected, lambda fs: fs.rename(ROOT, old, ROOT, new, flags), effect)

    async def unlink(self):
        name = self.pick.choice(NAMES)
        await self._change(
            lambda turn: errno.ENOENT * (name not in turn.live),
            lambda fs: fs.unlink(ROOT, name),
            lambda turn, _: (turn.live.pop(name), turn.numbers.pop(name)),
        )

    async def _open(self):
        with await self.shared.changing() as fs:
            numbers = (await self.story.ledger.turn_of(self.machine, fs)).numbers
        if not numbers:
            return await self.create()
        number, files = numbers[self.pick.choice(sorted(numbers))], self.shared.files

        async def claim(fs):
            if number in (await self.story.ledger.turn_of(self.machine, fs)).numbers.values():
                data = await read_all(fs, number)
                self.handle = _Handle(files.claim(number), data)

        return await files.when_free(number, claim)

    async def append(self):
        if self.handle is None:
            await self._open()
        if (handle := self.handle) is None:
            return
        number, closing = handle.claimed.number, True
        try:
            with await self.shared.changing(finishing=True) as fs:
                turn = await self.story.ledger.turn_of(self.machine, fs)
                await self.shared.files.require(fs, handle.claimed)
                same = await read_all(fs, number) == handle.data
                require(same, "a file changed while it was open for writing here")
                more = self.pick.randbytes(self.pick.choice([20, 20, 3000, 12_000]))
                handle.data += more[: await fs.write(number, len(handle.data), more)]
                turn.live.update((x, handle.data) for x, n in turn.numbers.items() if n == number)
                self._note(turn)
                self.world.tally["append over turns"] += handle.claimed.recorded
            closing = self.world.chance(0.4)
        finally:
            if closing:
                self.shared.files.release(handle.claimed)
                self.handle = None

    async def fsync(self):
        try:
            await self.shared.fsync(self.losses)
        except OSError:
            self.losses, self.unsynced = self.shared.losses, {}
            raise
        self.acknowledge()

    def acknowledge(self):
        for turn, count in self.unsynced.items():
            turn.acknowledged = count
        self.unsynced = {}

    async def read(self):
        with await self.shared.reading() as fs:
            if found := await fs.lookup(ROOT, self.pick.choice(NAMES)):
                data = await read_all(fs, found[0])
                # A file that was deleted meanwhile may have been written to since.
                known = self.story.ledger.ever_held(data) or not (await fs.stat(found[0])).links
                require(known, "a reader is given what the file never held")

    async def pause(self):
        await trio.sleep(self.pick.choice([0.01, 0.3, 1, 4, 12]))

    async def doze(self):
        """The lid is closed just after a change, which is rarely so at a random request."""
        await self.append()
        self.story.upset = True
        self.machine.sleep()
        await trio.sleep_until(max(self.machine.wakes_at, trio.current_time()))


async def story(world):
    told = _Story(world)
    async with trio.open_nursery() as nursery:
        for host in world.random.choice(["abc", "abc", "aab"]):
            nursery.start_soon(told.mount, host)
        for _ in range(world.random.randint(0, 3)):
            nursery.start_soon(told.put, world.random.choice("apq"))
        if world.chance(0.6):
            nursery.start_soon(told.collect)
        nursery.start_soon(told.strike)
    await ending.calm(world)
    if world.budget.exceeded:
        world.did("past the budget")
        return
    machine = Machine(world, "last", "new")
    await commands.repair(machine)
    async with AsyncExitStack() as stack:
        fs = await stack.enter_async_context(commands.writing(machine))
        told.check(final := await files_in(fs))
        await gc.collect(fs, purge=True, force=True)
        require(await files_in(fs) == final, "gc changed the files")
        await fs.volume.maintenance.heal()
        report = await fsck.check(fs.volume)
        require(report.outcome == CLEAN, f"fsck is not clean: {report}")
