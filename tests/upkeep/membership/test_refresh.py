"""A thief holds two backends from before a refresh and two others from after it."""

from itertools import combinations, product

import pytest

from keylessfs.errors import Error
from keylessfs.schemes import shamir
from keylessfs.store.anchor import Envelope
from keylessfs.store.codec import UserKeys
from keylessfs.store.errors import Unavailable
from keylessfs.store.parcels import split_share
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.membership import reshape
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.write.writer import Writer
from tests.damage import within
from tests.memory import Rig
from tests.upkeep.rigging import assert_holds, check, everything, fill


def anchor_shares(objects):
    anchors = (Envelope.unwrap(objects[name]).read() for name in within(objects, "anchors"))
    return [(anchor.index, anchor.share) for anchor in anchors]


def key_shares(objects, secret):
    """Grants the thief the volume secret, which no refresh changes, to read the headers with."""
    names = {name: secret.parse(name) for name in within(objects, "commits")}
    return [
        (i, split_share(secret, x, i, objects[name])[0].key_share) for name, (x, i) in names.items()
    ]


def combined(backends, shares_of):
    """All that any three of these backends give, with any one share from each."""
    picks = (
        dict(x) for three in combinations(backends, 3) for x in product(*map(shares_of, three))
    )
    return {shamir.combine(points) for points in picks if len(points) == 3}


def true_keys(backends, secret):
    points = {}
    for objects in backends[:3]:
        for name, (index, share) in zip(
            within(objects, "commits"), key_shares(objects, secret), strict=True
        ):
            points.setdefault(secret.parse(name)[0], {})[index] = share
    return {shamir.combine(each) for each in points.values()}


async def refreshed(rig):
    before = everything(rig)
    async with rig.open() as fs:
        await reshape.refresh(fs.volume)
        return before, fs.volume.store.secret


async def test_key_shares_from_before_and_after_combine_to_nothing(rig):
    files = await fill(rig)
    before, secret = await refreshed(rig)
    after = everything(rig)
    keys = true_keys(before, secret) | true_keys(after, secret)
    for unmixed in (before[:3], after[2:]):
        assert secret.value in combined(unmixed, anchor_shares)
        assert keys & combined(unmixed, lambda x: key_shares(x, secret))
    for early in combinations(range(5), 2):
        for late in combinations(sorted(set(range(5)) - set(early)), 2):
            loot = [*(before[x] for x in early), *(after[x] for x in late)]
            assert secret.value not in combined(loot, anchor_shares)
            assert not keys & combined(loot, lambda x: key_shares(x, secret))
    for old, new in zip(before, after, strict=True):
        assert set(within(old, "data")) <= new.keys(), "under a cipher, data stays as it is"
    await assert_holds(rig, files)


async def test_under_perfect_secrecy_data_from_before_and_after_combine_to_nothing(autojump_clock):
    rig = await Rig().create("perfect")
    files = await fill(rig)
    async with rig.open() as fs:
        await snapshots.create(fs.volume, "kept")

    async def first_pack():
        async with rig.open(write=False) as fs:
            ref = (await anext(catalogs.packs(fs.volume._state.view.catalog.frozen()))).ref
            codec, held = fs.volume.codec, {k: v for x in rig.disks for k, v in x.objects.items()}
        stripes = codec.geometry(ref.size).stripes
        rows = (codec.rows(ref.size, held[name], stripes) for name in codec.names(ref.id))
        return codec, ref, [codec.check(ref, i, row, 0) for i, row in enumerate(rows)]

    codec, ref, old = await first_pack()
    before, secret = await refreshed(rig)
    _, _, new = await first_pack()
    after, known = everything(rig), files["/folder0/1"][:32]
    assert known in bytes(codec.decode(ref, dict(enumerate(old[:3])), 0))
    assert known in bytes(codec.decode(ref, dict(enumerate(new[:3])), 0))
    for three in combinations(range(5), 3):
        for sides in set(product((0, 1), repeat=3)) - {(0, 0, 0), (1, 1, 1)}:
            loot = {i: (old, new)[side][i] for i, side in zip(three, sides, strict=True)}
            assert known not in bytes(codec.decode(ref, loot, 0))
    assert secret.value not in combined([*before[:2], *after[2:4]], anchor_shares)
    for earlier, later in zip(before, after, strict=True):
        assert not set(earlier.values()) & set(later.values())
    await assert_holds(rig, files, snapshot="kept")
    assert (await check(rig)).outcome == CLEAN


@pytest.mark.parametrize("scheme", ["compact", "perfect"])
@pytest.mark.parametrize("folder", ["anchors", "commits", "data"])
async def test_it_fails_while_a_backend_keeps_the_old_sharing(autojump_clock, scheme, folder):
    rig = await Rig().create(scheme)
    files, hoarder = await fill(rig), rig.disks[3]
    old, delete = set(within(hoarder.objects, folder)), hoarder.delete
    hoarder.delete = lambda names: delete([name for name in names if name not in old])
    if (scheme, folder) != ("compact", "data"):
        with pytest.raises(Error, match="b3"):
            await refreshed(rig)
        del hoarder.delete
    await refreshed(rig)
    assert bool(old & hoarder.objects.keys()) == ((scheme, folder) == ("compact", "data"))
    await assert_holds(rig, files)


async def test_it_fails_while_a_backend_is_away(rig):
    rig.backends[1].down = True
    with pytest.raises(Error, match="b1"):
        await refreshed(rig)


async def test_a_layout_whose_anchors_are_gone_gets_new_ones_before_the_old_goes(autojump_clock):
    rig = await Rig().create("perfect")
    files, first = await fill(rig), set(within(rig.disks[0].objects, "anchors"))
    async with rig.open() as fs:
        maintenance, codec = fs.volume.maintenance, fs.volume.codec
        async with maintenance.exclusive():
            members = codec.layout.members
            await maintenance.begin_layout(codec.scheme, UserKeys(), members, even_if_alike=True)
        for disk in rig.disks:
            await disk.delete(list(set(within(disk.objects, "anchors")) - first))
        await reshape.refresh(fs.volume)
    await assert_holds(rig, files)
    assert (await check(rig)).outcome == CLEAN


async def test_a_refresh_that_cannot_commit_deletes_no_anchor(rig, monkeypatch):
    async def fail(*_, **__):
        raise Unavailable("no commit gets through")

    def anchors():
        return set(within(rig.disks[0].objects, "anchors"))

    async def attempt():
        async with rig.open() as fs:
            await reshape.refresh(fs.volume)

    await fill(rig)
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "reshape", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await attempt()
    dealt = anchors()
    monkeypatch.setattr(Writer, "_store", fail)
    with pytest.raises(Unavailable):
        await attempt()
    assert len(dealt) == 2 and dealt <= anchors(), "the first one's commit may be on its way"
