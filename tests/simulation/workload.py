"""File operations, each checked against the model and noted in it."""

import errno
import stat

import trio

from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT, Caller
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.lease import RENEWAL
from tests.simulation.fewest import are_level
from tests.simulation.model import Content, Violation, read_all, require

OWNER = Caller(1000, 1000)
_NAMES = [b"a", b"b", b"c", b"d", b"e" * 40, b"f" * 90]
_RACES = {errno.ENOENT, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY, errno.EINVAL}


class Workload:
    def __init__(self, machine, fs, timeline):
        self.machine = machine
        self.world = machine.world
        self.pick = machine.world.random
        self.fs = fs
        self.timeline = timeline
        self.names, self.inodes = timeline.live

    async def run(self, count):
        steps = [self.create] * 3 + [self.write] * 5 + [self.fsync] * 3 + [self.read] * 2
        steps += [self.truncate, self.rename, self.link, self.unlink, self.xattr, self.mkdir]
        steps += [self.unlink_while_open, self.touch_in_a_checkpoint, self.pause]
        if self.world.theme == "collecting" and self.world.settings.compression:
            steps += [self.delete_and_store_again] * 2
        for _ in range(count):
            await self.do(self.pick.choice(steps) if self._files() else self.create)

    async def do(self, step):
        self.world.record(self.machine.name, "begins", step.__name__)
        with self.machine.attempt(step.__name__, "read" if step == self.read else "write"):
            try:
                await step()
            except OSError as error:
                if error.errno not in _RACES:
                    raise Violation(f"{step.__name__} was refused: {error}") from error

    def _files(self):
        return [entry for entry, x in self.names.items() if self.inodes[x].data is not None]

    def _place(self):
        folders = [ROOT, ROOT, *(x for x in self.names.values() if self.inodes[x].data is None)]
        return self.pick.choice(folders), self.pick.choice(_NAMES)

    async def _on_a_file(self, work):
        # Pinned without a wait, as the kernel pins what it has looked up.
        number = self.names[self.pick.choice(self._files())]
        self.fs.inodes.pin(number)
        try:
            await work(number)
        finally:
            self.fs.inodes.unpin(number)

    def _set(self, number, **fields):
        self.inodes[number] = self.inodes[number]._replace(**fields)
        self.timeline.note()

    async def _make(self, mode, data):
        place = self._place()
        number, _ = await self.fs.create(*place, mode | 0o700, OWNER)
        require(place not in self.names, "a name was created twice")
        self.names[place], self.inodes[number] = number, Content(data)
        self.timeline.note()
        return number

    async def create(self):
        number = await self._make(stat.S_IFREG, b"")
        self.fs.inodes.pin(number)
        try:
            await self._write(number)
        finally:
            self.fs.inodes.unpin(number)

    async def delete_and_store_again(self):
        """With a gc between the two, which may take what the index still knows of."""

        async def store():
            number = await self._make(stat.S_IFREG, b"")
            self.fs.inodes.pin(number)
            try:
                await self._write_at(number, 0, data)
                await self.fs.dedup.finish(number)
            finally:
                self.fs.inodes.unpin(number)
            return number

        data = self.pick.randbytes(self.pick.randint(3000, 12_000))
        number = await store()
        if place := next((x for x, each in self.names.items() if each == number), None):
            await self._unlink(place)
        await gc.collect(self.fs)
        await store()

    async def mkdir(self):
        await self._make(stat.S_IFDIR, None)

    def _content(self):
        pick, written = self.pick, self.world.written
        if written and pick.random() < 0.4:
            files = [x.data for x in self.inodes.values() if x.data and len(x.data) <= 20_000]
            data = pick.choice(pick.choice([files, written[-3:], written]) or written)
            if pick.random() < 0.25:  # as like it as can be
                at = pick.randrange(len(data))
                data = data[:at] + pick.randbytes(1) + data[at + 1 :]
            return data
        length = pick.randint(1, pick.choice([50, 3000, 3000, 20_000]))
        noise = pick.random() < 0.7
        written.append(pick.randbytes(length) if noise else pick.randbytes(9) * (length // 9 + 1))
        return written[-1]

    async def _write(self, number):
        pick, size, data = self.pick, len(self.inodes[number].data), self._content()
        offset = pick.choice([0, size, pick.randint(0, size + 500)]) if size else 0
        if not size and pick.random() < 0.2:
            offset = pick.randint(0, 500)
        middle = pick.choice([0, 0, pick.randrange(len(data))])
        if middle:
            await self._write_at(number, offset, data[:middle])
        await self._write_at(number, offset + middle, data[middle:])
        if pick.random() < 0.7:
            await self.fs.dedup.finish(number)

    async def _write_at(self, number, offset, data):
        require(await self.fs.write(number, offset, data) == len(data), "a write was short")
        old = self.inodes[number].data
        self._set(number, data=old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])

    async def write(self):
        await self._on_a_file(self._write)

    async def truncate(self):
        async def work(number):
            size = self.pick.randint(0, len(self.inodes[number].data) * 5 // 4)
            await self.fs.change(number, Change(size=size))
            self._set(number, data=self.inodes[number].data[:size].ljust(size, b"\0"))

        await self._on_a_file(work)

    async def touch_in_a_checkpoint(self):
        """The smallest change there is, made and synced while a checkpoint folds the tree."""

        async def checkpoint():
            with self.machine.attempt("checkpoint", "write"):
                await self.fs.volume._state.writer.checkpoint()

        async def touch_and_sync():
            for _ in range(self.pick.randint(1, 6)):
                await trio.lowlevel.checkpoint()
            with self.machine.attempt("touch", "write"):
                await self.fs.change(ROOT, Change(atime=0))
                await self.fsync()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(checkpoint)
            nursery.start_soon(touch_and_sync)

    async def xattr(self):
        async def work(number):
            name = self.pick.choice([b"user.a", b"user.b"])
            value = self.pick.randbytes(self.pick.choice([0, 10, 700]))
            await self.fs.set_xattr(number, name, value)
            xattrs = dict(self.inodes[number].xattrs) | {name: value}
            self._set(number, xattrs=frozenset(xattrs.items()))

        await self._on_a_file(work)

    async def link(self):
        async def work(number):
            place = self._place()
            await self.fs.link(number, *place)
            self.names[place] = number
            self.timeline.note()

        await self._on_a_file(work)

    async def rename(self):
        old, new = self.pick.choice(list(self.names)), self._place()
        if self.inodes[self.names[old]].data is None and new in self.names:
            return  # directories stay, so that no other task finds its parent gone
        await self.fs.rename(*old, *new)
        if self.names[old] != self.names.get(new):
            self.names[new] = self.names.pop(old)
            self.timeline.note()

    async def _unlink(self, place):
        await self.fs.unlink(*place)
        del self.names[place]
        self.timeline.note()

    async def unlink(self):
        await self._unlink(self.pick.choice(self._files()))

    async def unlink_all(self):
        for place in self._files():
            await self._unlink(place)

    async def unlink_while_open(self):
        async def work(number):
            await self._unlink(next(x for x, each in self.names.items() if each == number))
            await self._write(number)
            await self.pause()
            await self._read(number)

        await self._on_a_file(work)

    async def _read(self, number):
        before, first = self.inodes[number].data, len(self.timeline.moments)
        data = await read_all(self.fs, number)
        since = (moment.state.inodes.get(number) for moment in self.timeline.moments[first:])
        known = [before, self.inodes[number].data, *(each.data for each in since if each)]
        require(data in known, f"a read of inode {number} gave wrong bytes")

    async def read(self):
        await self._on_a_file(self._read)

    async def fsync(self):
        moment, writer = self.timeline.moments[-1], self.fs.volume._state.writer
        version = writer.view.files.version
        await self.fs.sync()
        self.acknowledge(moment)
        # Without these two, a false promise shows only if a crash follows at once.
        require(writer.committed.files >= version, "fsync returned before its changes were stored")
        if writer.chain[-1].epoch == writer.lease.epoch and not self.machine.superseded:
            names = self.world.secret.names(writer.chain[-1], 7)
            took = sum(any(x in disk.written for x in names) for disk in self.world.disks)
            require(took >= self.world.budget.quorum, f"a commit counted on only {took} disks")

    def acknowledge(self, moment):
        self.world.did("acknowledged", self.machine.name, moment.key)
        if not self.world.budget.exceeded:
            self.timeline.acknowledge(moment)
        machine, writer = self.machine, self.fs.volume._state.writer
        machine.last_commit = writer.lease.last_commit
        busy = machine.superseded or machine.puts_under_way
        if not busy and are_level(self.world, self.fs.volume.chain):
            self.world.fewest.raise_to(moment)

    async def pause(self):
        moment, since = self.timeline.moments[-1], trio.current_time()
        seconds = self.pick.choice([0.01, 0.3, 3, 5])
        await trio.sleep(RENEWAL if self.world.chance(0.02) else seconds)
        prompt = not (
            self.machine.excused("all", since) or any(x.distance for x in self.world.disks)
        )
        if prompt and seconds >= self.world.settings.commit_interval:
            self.acknowledge(moment)  # what nobody syncs is promised to be safe by now
