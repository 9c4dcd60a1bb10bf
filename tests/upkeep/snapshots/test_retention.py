import dataclasses
import time
from datetime import datetime

import pytest
import trio

from keylessfs.config import SnapshotsConfig
from keylessfs.errors import UsageError
from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from keylessfs.fs.snapshot_folder import SnapshotFolder
from keylessfs.store.host import Host
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.snapshots import retention, schedule
from tests.memory import Rig, get, put

TIMES = [
    *("2023-06-01 12:00", "2023-12-31 23:00", "2024-01-01 01:00", "2024-01-07 09:00"),
    *("2024-01-08 09:00", "2024-02-10 09:10", "2024-02-10 09:50", "2024-02-10 15:00"),
]
MIDNIGHT = 1_704_067_200


@pytest.fixture(autouse=True)
def zone(monkeypatch):
    def move(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    move("UTC")
    yield move
    monkeypatch.undo()
    time.tzset()


def kept(policy):
    times = [int(datetime.fromisoformat(f"{x}Z").timestamp()) * 10**9 for x in TIMES]
    return [at for at, why in enumerate(retention.reasons(times, policy)) if why]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ({"last": 3}, [5, 6, 7]),
        ({"hourly": 3}, [4, 6, 7]),
        ({"daily": 3}, [3, 4, 7]),
        ({"weekly": 4}, [1, 3, 4, 7]),
        ({"monthly": 3}, [1, 4, 7]),
        ({"yearly": 9}, [1, 7]),
        ({"last": 2, "monthly": 2, "daily": 0}, [4, 6, 7]),
    ],
)
def test_a_rule_keeps_the_newest_of_each_period_that_has_one(policy, expected):
    assert kept(policy) == expected


def test_periods_are_in_local_time(zone):
    zone("XXX-2")
    assert kept({"yearly": 9}) == [0, 7]


def test_no_rule_is_wrong_usage():
    with pytest.raises(UsageError, match="--keep-daily"):
        kept({"last": 0})


async def timed_rig():
    rig = Rig()
    host = Host(threads=None, now=lambda: int((MIDNIGHT + trio.current_time()) * 1e9))
    rig.settings = dataclasses.replace(rig.settings, host=host)
    return await rig.create()


async def names(fs):
    return [each.name for each in await snapshots.listed(fs.volume)]


async def test_prune_goes_by_the_mark_and_never_by_the_name(autojump_clock):
    rig, lookalike = await timed_rig(), "2020-01-01T00:00:00Z"
    async with rig.open() as fs:
        await snapshots.create(fs.volume, lookalike)
        made = []
        for number in range(3):
            await put(fs, b"%d" % number, b"content")
            made.append(await snapshots.create(fs.volume))
        assert made == ["2024-01-01T00:00:00Z" + suffix for suffix in ("", "-2", "-3")]
    async with rig.open() as fs:
        rehearsed = await snapshots.prune(fs.volume, {"last": 1}, dry_run=True)
        assert await names(fs) == [lookalike, *made]
        assert await snapshots.prune(fs.volume, {"last": 1}) == rehearsed
        assert await names(fs) == [lookalike, made[-1]]
        await gc.collect(fs)
        assert (await fsck.check(fs.volume)).outcome == CLEAN
    async with rig.open(write=False, snapshot=made[-1]) as fs:
        assert await get(fs, b"2") == b"content"


async def test_the_newest_of_twelve_in_one_second_is_the_one_that_stays(autojump_clock):
    async with (await timed_rig()).open() as fs:
        made = [await snapshots.create(fs.volume) for _ in range(12)]
        await snapshots.prune(fs.volume, {"last": 1})
        assert await names(fs) == made[-1:]


async def test_a_schedule_skips_what_has_not_changed_and_prunes(autojump_clock):
    rig, plan = await timed_rig(), SnapshotsConfig(600, {"last": 2})
    async with rig.open() as fs, trio.open_nursery() as nursery:
        nursery.start_soon(schedule.follow, fs.volume, plan)
        await trio.sleep(900)
        assert await names(fs) == []
        number = await put(fs, b"file", b"content")
        await trio.sleep(600)
        assert await names(fs) == ["2024-01-01T00:20:00Z"]
        await put(fs, b"fleeting", b"content")
        await fs.unlink(ROOT, b"fleeting")
        await gc.collect(fs)
        await trio.sleep(1200)
        assert await names(fs) == ["2024-01-01T00:20:00Z"]
        await fs.change(number, Change(mode=0o600))
        await trio.sleep(600)
        await fs.write(number, 0, b"C")
        await trio.sleep(600)
        assert await names(fs) == ["2024-01-01T00:50:00Z", "2024-01-01T01:00:00Z"]
        nursery.cancel_scope.cancel()


async def test_short_mounts_add_up_to_the_interval(autojump_clock):
    rig = await timed_rig()
    for number in range(6):
        async with rig.open() as fs:
            await put(fs, b"%d" % number, b"content")
            with trio.move_on_after(130):
                await schedule.follow(fs.volume, SnapshotsConfig(600))
            found = await names(fs)
    assert found == ["2024-01-01T00:00:00Z", "2024-01-01T00:10:00Z"]


async def test_a_writer_that_lists_its_snapshots_goes_on_saving(autojump_clock):
    rig = await timed_rig()
    async with rig.open() as fs:
        await snapshots.create(fs.volume, "then")
        await trio.sleep(60)
        assert [name for name, _ in await SnapshotFolder(fs).entries()] == [b"then"]
        await put(fs, b"later", b"content")
    async with rig.open(write=False) as fs:
        assert await get(fs, b"later") == b"content"


async def test_snapshots_from_a_clock_that_was_ahead_displace_no_others(autojump_clock):
    rig = await timed_rig()
    ahead = Host(threads=None, now=lambda: rig.settings.host.now() + 365 * 86400 * 10**9)
    async with rig.open(host=ahead) as fs:
        misdated = [await snapshots.create(fs.volume) for _ in range(2)]
    async with rig.open() as fs:
        made = [await snapshots.create(fs.volume) for _ in range(3)]
        await snapshots.prune(fs.volume, {"last": 2})
        assert await names(fs) == [*made[1:], *misdated]
