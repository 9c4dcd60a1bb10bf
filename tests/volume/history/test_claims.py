"""What fewer than m backends claim is not believed, even if they once knew the volume's secret."""

import dataclasses
from contextlib import suppress

import msgspec
import pytest
import trio

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error, UsageError
from keylessfs.store import anchor as anchors
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable
from keylessfs.store.parcels import encode_parcel, put_parcel
from keylessfs.store.records import Kind, Layout, encode
from keylessfs.store.roster import Roster
from keylessfs.tasks import tasks
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.errors import Downgrade, Fenced
from keylessfs.volume.maintenance import healing
from keylessfs.volume.records import Coding, Epoch, Shape, epoch_key
from keylessfs.volume.settings import Declared
from tests.damage import within
from tests.memory import Rig, get, put
from tests.upkeep.rigging import assert_holds, everything, fill


async def forge(rig, members, *, with_anchors, **settings):
    """A commit, newer than the head, that any one of these members gives back without a key."""
    async with rig.open(write=False, **settings) as fs, tasks() as nursery:
        volume, head = fs.volume, fs.volume._state.history.head
        layout, generation = Layout(9, "compact", 1, (), members), anchors.generation(1 << 60, 1)
        shape = Shape((*volume.shape.codings, Coding(layout, generation)), volume.shape.places)
        commit = msgspec.structs.replace(
            volume._state.history.commits[0], base=head.number + 1, shape=shape
        )
        store, conns = volume.store.apart(), [Connection(rig.disks[x]) for x in members]
        store.roster = Roster(nursery, store.secret, conns, None)
        store.roster.membership.found()
        commit_id = store.new_id(Kind.COMMIT, head.epoch, head.number + 1)
        await put_parcel(store, store.codec(layout), commit_id, b"-" + encode(commit))
        for member, anchor in anchors.deal(store.secret, layout, generation).items():
            if with_anchors:
                rig.disks[member].objects[anchor.name] = anchor.stored(store.secret)


@pytest.mark.parametrize("with_anchors", [False, True])
@pytest.mark.parametrize("liars", [(0,), (0, 1)])
async def test_a_forged_commit_does_not_lower_the_threshold(autojump_clock, liars, with_anchors):
    rig = await Rig().create()
    files = await fill(rig, count=3)
    await forge(rig, liars, with_anchors=with_anchors)
    async with rig.open() as fs:
        await put(fs, b"new", b"secret")
        assert [layout.threshold for layout in fs.volume.shape.layouts] == [3]
    await assert_holds(rig, files | {"/new": b"secret"}, rig.backends[2:])


@pytest.mark.parametrize("known", [False, True])
async def test_nor_when_only_the_liar_answers(autojump_clock, tmp_path, known):
    rig = await Rig().create()
    async with rig.open(notes=tmp_path if known else None) as fs:
        await put(fs, b"old", b"data")
    await forge(rig, (0,), with_anchors=True)
    for backend in rig.backends[1:]:
        backend.down = True
    async with rig.open(notes=tmp_path, declared=Declared("compact", 3)) as fs:
        assert fs.volume._state.writer is None


async def test_a_forged_commit_does_not_strip_a_volume_of_its_key_file(autojump_clock):
    rig, keys = Rig(), UserKeys(bytes(range(32)))
    rig.settings = dataclasses.replace(rig.settings, keys=keys)
    await rig.create("sec", key=keys.key)
    await forge(rig, (0, 1, 2, 3, 4), with_anchors=True)
    before = [within(objects, "commits") for objects in everything(rig)]
    async with rig.open(declared=Declared("sec", 3)) as fs:
        assert fs.volume._state.writer is None and "key file" in fs.volume.why_read_only
    assert [within(objects, "commits") for objects in everything(rig)] == before


async def test_the_keys_holder_can_drop_it_for_every_machine(autojump_clock):
    rig, keys = Rig(), UserKeys(bytes(range(32)))
    rig.settings = dataclasses.replace(rig.settings, keys=keys)
    await rig.create("sec", key=keys.key)
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 3), UserKeys())
    for key, writable in (keys, True), (UserKeys(bytes(32)), False):
        async with rig.open(keys=key) as fs:
            assert fs.volume.writable == writable


async def test_leave_to_drop_a_key_does_not_outlast_its_return(autojump_clock, tmp_path):
    rig, keys = Rig(), UserKeys(bytes(range(32)))
    rig.settings = dataclasses.replace(rig.settings, keys=keys)
    await rig.create("sec", key=keys.key)
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 3), UserKeys())
    without_key = everything(rig)
    async with rig.open(notes=tmp_path) as fs:
        await reshape.reshape(fs.volume, schemes.create("sec", 5, 3, {}, keys.master), keys)
        last = fs.volume.chain[-1]
    # The backends could read that state, so they can also give it any ancestry.
    for disk, objects in zip(rig.disks, without_key, strict=True):
        disk.objects = objects | {x: disk.objects[x] for x in within(disk.objects, "leases")}
    async with rig.open(keys=UserKeys()) as fs:
        fs.volume._state.view.catalog.put(epoch_key(last.epoch), encode(Epoch(last.number)))
    async with rig.open(notes=tmp_path, declared=Declared("sec", 3)) as fs:
        assert not fs.volume.writable and "key file" in fs.volume.why_read_only


@pytest.mark.parametrize("scheme", [None, "compact"])
async def test_a_config_gives_up_its_key_file_only_by_naming_the_scheme(autojump_clock, scheme):
    rig = await Rig().create()
    async with rig.open(keys=UserKeys(bytes(range(32))), declared=Declared(scheme, 3)) as fs:
        assert fs.volume.writable == bool(scheme)


async def test_a_weaker_layout_is_written_to_only_at_the_users_word(autojump_clock, tmp_path):
    rig = await Rig().create()
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"file", b"data")
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 2), UserKeys())
    for _ in range(2):
        async with rig.open(notes=tmp_path, declared=Declared("compact", 3)) as fs:
            assert await get(fs, b"file") == b"data"
            assert fs.volume._state.writer is None and "threshold = 2" in fs.volume.why_read_only
    async with rig.open(notes=tmp_path, declared=Declared(None, 2)) as fs:
        assert fs.volume._state.writer


async def test_a_config_without_an_id_keeps_to_its_volume(autojump_clock, tmp_path):
    ours, theirs = await Rig().create(), await Rig().create()
    config = {"volume_id": None, "notes": tmp_path, "config": tmp_path / "volume.toml"}
    await assert_holds(ours, {}, **config)
    before = everything(theirs)
    with pytest.raises(Error, match=f"opened volume {ours.settings.volume_id.hex()} before"):
        async with theirs.open(**config):
            pass
    assert everything(theirs) == before
    await assert_holds(theirs, {}, **config | {"volume_id": theirs.settings.volume_id})


@pytest.mark.parametrize("lease", ["healed", "repaired"])
async def test_a_writer_that_was_taken_over_stays_out_when_backends_return(autojump_clock, lease):
    rig = await Rig(3).create()
    with pytest.raises(Fenced):
        async with rig.open() as sleeper:
            await sleeper.volume._state.writer.checkpoint()
            rig.backends[0].down = True
            async with rig.open(steal=True) as rival:
                await rival.volume._state.writer.checkpoint()
                rig.backends[0].down = False
                if lease == "healed":
                    await rival.volume.roster.revive()
                    await healing.heal(rival.volume._state)
            rig.disks[2].objects.clear()
            async with rig.open(write=False) as fs:
                await fsck.check(fs.volume, repair=True)
            for name in within(rig.disks[2].objects, "leases") if lease == "healed" else ():
                del rig.disks[2].objects[name]
            rig.backends[1].down = True
            await put(sleeper, b"late", b"must not be acknowledged")
            await sleeper.sync()


async def test_any_number_of_failed_refreshes_leaves_a_volume_that_can_be_mended(
    autojump_clock, monkeypatch
):
    rig = await Rig().create()
    files = await fill(rig, count=3)
    async with rig.open() as fs:
        rig.backends[4].full = True
        with pytest.raises(Unavailable):
            await reshape.refresh(fs.volume)
        assert len(within(rig.disks[0].objects, "anchors")) == 1
        with monkeypatch.context() as patch:
            # As if each were killed before it could take its anchors back.
            patch.setattr(MemoryBackend, "delete", lambda *_: trio.lowlevel.checkpoint())
            for _ in range(40):
                with suppress(Unavailable):
                    await reshape.refresh(fs.volume)
        rig.backends[4].full = False
    assert len(within(rig.disks[0].objects, "anchors")) > 16
    rig.backends[4].down, new = True, MemoryBackend("new")
    async with rig.open() as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[4], Connection(new), lambda: None)
        await replace.retire(fs.volume)
    await assert_holds(rig, files, [*rig.backends[:2], new])


async def test_a_backend_that_a_reshape_is_removing_gets_no_successor(autojump_clock):
    rig, new = await Rig().create(), MemoryBackend("new")
    await fill(rig)
    async with rig.open() as fs:
        leaving, scheme = fs.volume.roster.conns[4], schemes.create("compact", 4, 3)
        with trio.CancelScope() as killed:
            await reshape.reshape(
                fs.volume, scheme, UserKeys(), [], [leaving], lambda *_: killed.cancel()
            )
        with pytest.raises(UsageError, match="Run that reshape again"):
            await replace.replace(fs.volume, leaving, Connection(new), lambda: None)
    assert not new.objects


async def claim_another_member(rig):
    """b0 and b1 add a commit that either gives back, and that puts member 3 at b0's place."""
    async with rig.open(write=False) as fs:
        store, history, shape = fs.volume.store, fs.volume._state.history, fs.volume.shape
        head, coding = history.head, Coding(Layout(9, "compact", 1, (), (3, 1)), b"\xfe" * 16)
        places = {**shape.places, 0: "elsewhere", 3: shape.places[0]}
        commit = msgspec.structs.replace(
            history.commits[-1], roots=None, shape=Shape((*shape.codings, coding), places)
        )
        codec, forged = (
            store.codec(coding.layout),
            store.new_id(Kind.COMMIT, head.epoch, head.number + 1),
        )
        shares = await encode_parcel(store, codec, forged, b"-" + encode(commit))
        dealt = anchors.deal(store.secret, coding.layout, coding.generation)
        for member, name, share in zip(
            codec.members(forged), codec.names(forged), shares, strict=True
        ):
            disk, anchor = rig.disks[member % 3], dealt[member]
            disk.objects |= {name: share, anchor.name: anchor.stored(store.secret)}
        return set(store.secret.names(head, 5))


@pytest.mark.parametrize("command", ["repair", "replace"])
async def test_a_forged_commit_does_not_decide_who_is_given_shares(
    autojump_clock, tmp_path, command
):
    rig, new = await Rig().create(), MemoryBackend("new")
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"secret name", b"data")
    true_shares = await claim_another_member(rig)
    async with rig.open(rig.backends[:3], write=False, notes=tmp_path) as fs:
        refusal = None
        try:
            if command == "repair":
                await fsck.check(fs.volume, repair=True)
            else:
                await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), list)
        except Error as error:
            refusal = error
    assert len(true_shares & {x for disk in (*rig.disks[:2], new) for x in disk.objects}) == 2
    assert isinstance(refusal, Downgrade)


@pytest.mark.parametrize(("count", "known"), [(3, False), (3, True), (5, True)])
async def test_a_replay_of_a_lower_threshold_than_the_config_states_is_not_written_to(
    autojump_clock, tmp_path, count, known
):
    rig = await Rig(3).create(threshold=2)
    await assert_holds(rig, {}, notes=tmp_path if known else None)
    before, added = everything(rig), Rig(5).backends[3:count]
    async with rig.open() as fs:
        conns = [Connection(backend) for backend in added]
        for conn in conns:
            fs.volume.roster.add(conn)
        await reshape.reshape(fs.volume, schemes.create("compact", count, 3), UserKeys(), conns)
    rig.disks[0].objects, rig.disks[1].objects = before[:2]
    for backend in added:
        backend.down = True
    for _ in range(2):
        async with rig.open(rig.backends + added, notes=tmp_path, declared=Declared(None, 3)) as fs:
            assert not fs.volume.writable and "threshold = 2" in fs.volume.why_read_only


async def test_nor_is_one_from_before_the_key_file(autojump_clock, tmp_path):
    rig, keys = await Rig().create(), UserKeys(bytes(range(32)))
    await assert_holds(rig, {}, notes=tmp_path)
    async with rig.open(notes=tmp_path, keys=keys, declared=Declared("sec", 3)) as fs:
        assert not fs.volume.writable and "key file" in fs.volume.why_read_only


async def test_the_machine_that_lowered_the_threshold_goes_on_with_its_old_config(
    autojump_clock, tmp_path
):
    rig, config = await Rig().create(), {"notes": tmp_path, "declared": Declared(None, 3)}
    async with rig.open(**config) as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 2), UserKeys())
    async with rig.open(**config) as fs:
        assert fs.volume.writable


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("scheme", "options"),
    [("svd", {}), ("sec", {"cipher": "false"}), ("perfect", {"privacy": "1"})],
)
async def test_a_replay_of_a_weaker_scheme_than_the_config_states_is_not_written_to(
    autojump_clock, tmp_path, scheme, options, known
):
    rig = await Rig().create(scheme, 3, **options)
    await assert_holds(rig, {}, notes=tmp_path if known else None)
    before = everything(rig)
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 3), UserKeys())
    for disk, objects in zip(rig.disks, before, strict=True):
        disk.objects = objects
    for stated in Declared("compact", 3), Declared("compact"), Declared("perfect", 3):
        async with rig.open(notes=tmp_path, declared=stated) as fs:
            assert not fs.volume.writable and f'scheme = "{scheme}"' in fs.volume.why_read_only
    for stated in Declared(), Declared(None, 3), Declared(scheme, 3, options):
        async with rig.open(notes=tmp_path, declared=stated) as fs:
            assert fs.volume.writable


async def test_the_machine_that_weakened_the_scheme_goes_on_with_its_old_config(
    autojump_clock, tmp_path
):
    rig, config = await Rig().create(), {"notes": tmp_path, "declared": Declared("compact", 3)}
    async with rig.open(**config) as fs:
        await reshape.reshape(fs.volume, schemes.create("svd", 5, 3), UserKeys())
    async with rig.open(**config) as fs:
        assert fs.volume.writable
