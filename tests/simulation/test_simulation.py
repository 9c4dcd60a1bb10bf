"""The simulation passes, repeats itself, and notices when a rule of the design is broken."""

import hashlib
import os
import subprocess
import sys
from collections import Counter
from itertools import count, islice
from pathlib import Path

import pytest
import trio

from keylessfs.fs.dedup.sharing import Sharing
from keylessfs.store import roster
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unreadable
from keylessfs.store.membership import Membership
from keylessfs.store.records import LEASES
from keylessfs.turns import shared_volume
from keylessfs.turns.open_files import OpenFiles
from keylessfs.upkeep.gc import marking
from keylessfs.volume.history import commits
from keylessfs.volume.history.ancestry import Ancestry
from keylessfs.volume.history.retention import Retention
from keylessfs.volume.lease import Lease
from keylessfs.volume.maintenance import operations
from keylessfs.volume.write.packer import Packer
from keylessfs.volume.write.shareable import Shareable
from keylessfs.volume.write.version import Version
from keylessfs.volume.write.writer import Writer
from tests.simulation.model import Violation
from tests.simulation.run import simulate
from tests.simulation.world import World

_BATCH = 50


@pytest.mark.parametrize("first", range(0, 300, _BATCH))
def test_promises_hold(first):
    done = Counter()
    for seed in range(first, first + _BATCH):
        outcome = simulate(seed)
        if outcome.failure:
            raise AssertionError(f"see `scripts/simulate --replay {seed}`") from outcome.failure
        done += outcome.world.tally
    assert {"crash", "steal", "gc", "refresh", "snapshot read", "repair"} <= set(done)
    assert {"reshape", "up to date", "read from m", "fork reported", "pack lost"} <= set(done)
    assert done["read from m in a reshape"]


def test_some_runs_lose_files_and_are_salvaged():
    assert any(simulate(seed).world.tally["salvaged with losses"] for seed in range(300))


def test_promises_hold_behind_a_shared_line():
    done = Counter()
    for seed in range(15):
        outcome = simulate(seed, lined=True)
        if outcome.failure:
            hint = f"see `scripts/simulate --line --replay {seed}`"
            raise AssertionError(hint) from outcome.failure
        done += outcome.world.tally
    assert {"outage", "crash", "gc", "close"} <= set(done)


def test_promises_hold_among_writers_that_take_turns():
    done = Counter()
    for seed in range(40):
        outcome = simulate(seed, shared=True)
        if outcome.failure:
            hint = f"see `scripts/simulate --shared --replay {seed}`"
            raise AssertionError(hint) from outcome.failure
        done += outcome.world.tally
    assert {"crash", "turn lost", "append over turns", "put in parallel"} <= set(done)


@pytest.mark.parametrize(
    ("theme", "event"),
    [
        ("swapping", "moved"),
        ("impostors", "show_names"),
        ("outdated", "outdated config"),
        ("rollback", "rollback refused"),
        ("inbox", "sent"),
    ],
)
def test_a_rare_theme_comes_to_its_point(theme, event):
    seeds = islice((x for x in count() if World(x).theme == theme), 10)
    assert any(simulate(seed).world.tally[event] for seed in seeds)


def digest_of_traces():
    first_seeds = {World(seed).theme: seed for seed in range(300, -1, -1)}
    lines = [line for seed in first_seeds.values() for line in simulate(seed).lines()]
    assert len(lines) > 1000
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def test_a_seed_gives_the_same_trace_in_another_process():
    code = f"import {__name__} as tests; print(tests.digest_of_traces())"
    other = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.strip() == digest_of_traces()


def commit_before_packs(monkeypatch):
    drain, upload = Packer.drain, Packer._upload

    async def upload_later(packer, sealed):
        await trio.sleep(1)
        await upload(packer, sealed)

    async def only_when_crowded(packer, below):
        if packer.crowded or packer.failure:
            await drain(packer, below)

    monkeypatch.setattr(Packer, "drain", only_when_crowded)
    monkeypatch.setattr(Packer, "_upload", upload_later)


def quorum_of_one_too_few(monkeypatch):
    quorum = roster.write_quorum
    monkeypatch.setattr(roster, "write_quorum", lambda *shape: quorum(*shape) - 1)


def gc_with_part_of_the_tree_unseen(monkeypatch):
    walk = marking.walk

    async def walk_what_can_be_read(*arguments):
        try:
            async for leaf in walk(*arguments):
                yield leaf
        except Unreadable:
            return

    monkeypatch.setattr(marking, "walk", walk_what_can_be_read)


def no_lease_check(monkeypatch):
    async def assume(*_):
        pass

    monkeypatch.setattr(Lease, "check", assume)


def versions_compared_by_their_sums(monkeypatch):
    monkeypatch.setattr(Version, "covers", lambda one, other: sum(one) >= sum(other))


def no_commit_kept_for_a_lagging_backend(monkeypatch):
    monkeypatch.setattr(Writer, "_check_whole", lambda writer: writer.retention.nothing_is_owed())


def no_commit_kept_from_before_a_reshape(monkeypatch):
    monkeypatch.setattr(Retention, "_before_reshape", lambda *_: ())


def puts_without_a_witness(monkeypatch):
    monkeypatch.setattr(Connection, "put_share", lambda conn, _, name, data: conn.put(name, data))


def no_lease_for_a_refilled_backend(monkeypatch):
    async def only_list(lease, conn):
        return await conn.list(LEASES, lease._store.secret.parse)

    monkeypatch.setattr(operations, "copy_lease", nothing)
    monkeypatch.setattr(Lease, "look", only_list)
    monkeypatch.setattr(Lease, "_has_written", nothing)  # which would stand in for the lease


def every_older_commit_for_an_ancestor(monkeypatch):
    async def is_older(ancestry, epoch, number):
        return (epoch, number) <= (ancestry._head.epoch, ancestry._head.number)

    monkeypatch.setattr(Ancestry, "includes", is_older)


def refilling_at_any_place(monkeypatch):
    monkeypatch.setattr(Membership, "may_refill", lambda known, conn: conn.member in known.places)


def any_layout_believed(monkeypatch):
    get_parcel = commits.get_parcel
    monkeypatch.setattr(commits, "get_parcel", lambda *given, layouts: get_parcel(*given))


def a_stale_hint_trusted(monkeypatch):
    """As if the index said where in a pack a chunk lies, whether or not a file still has it."""
    sealed, find, places = Sharing.sealed, Sharing.find, {}

    def remember(sharing, chunk, extents):
        found = places[sharing, b"".join(chunk.pieces)] = sealed(sharing, chunk, extents)
        return found

    def recall(sharing, chunk, *rest):
        return places.get((sharing, b"".join(chunk.pieces))) or find(sharing, chunk, *rest)

    monkeypatch.setattr(Sharing, "sealed", remember)
    monkeypatch.setattr(Sharing, "find", recall)


def sharing_from_a_lost_pack(monkeypatch):
    monkeypatch.setattr(Shareable, "allows", lambda *_: True)


def deduplicates(world):
    return world.settings.compression and world.coding.scheme == "compact"


def dwells_on(theme):
    return lambda world: world.theme == theme


# Each with the seeds that dwell on its rule, which keeps the search short.
SABOTAGE = {
    commit_before_packs: lambda world: world.settings.sizes.inline == 0,
    quorum_of_one_too_few: lambda world: len(world.config) == 2,
    gc_with_part_of_the_tree_unseen: lambda world: (
        world.theme == "collecting" and world.settings.cache_size == 0
    ),
    a_stale_hint_trusted: lambda world: deduplicates(world) and world.theme == "collecting",
    sharing_from_a_lost_pack: deduplicates,
    no_lease_check: dwells_on("rivals"),
    no_commit_kept_for_a_lagging_backend: dwells_on("lagging"),
    no_commit_kept_from_before_a_reshape: dwells_on("rearranging"),
    puts_without_a_witness: dwells_on("swapping"),
    no_lease_for_a_refilled_backend: lambda world: (
        world.theme == "fencing" and world.coding.shape == (3, 2)
    ),
    every_older_commit_for_an_ancestor: dwells_on("forks"),
    refilling_at_any_place: dwells_on("impostors"),
    any_layout_believed: dwells_on("impostors"),
    versions_compared_by_their_sums: lambda world: world.settings.sizes.node <= 400,
}


@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_a_broken_rule_is_noticed(sabotage, monkeypatch):
    sabotage(monkeypatch)
    seeds = islice((x for x in count() if SABOTAGE[sabotage](World(x))), 200)
    seed = next((x for x in seeds if isinstance(simulate(x).failure, Violation)), None)
    assert seed is not None
    monkeypatch.undo()
    assert simulate(seed).failure is None


async def nothing(*_):
    pass


def no_heed_of_claims(monkeypatch):
    monkeypatch.setattr(OpenFiles, "rival", lambda *_: None)
    monkeypatch.setattr(OpenFiles, "require", nothing)


def no_rescue_of_a_lost_turn(monkeypatch):
    async def pretend(*_):
        return True

    monkeypatch.setattr(shared_volume, "rescue", pretend)


@pytest.mark.parametrize(
    "sabotage",
    [no_lease_check, no_heed_of_claims, no_rescue_of_a_lost_turn],
)
def test_a_broken_rule_of_taking_turns_is_noticed(sabotage, monkeypatch):
    sabotage(monkeypatch)
    failures = ((x, simulate(x, shared=True).failure) for x in range(200))
    seed = next((x for x, failure in failures if isinstance(failure, Violation)), None)
    assert seed is not None
    monkeypatch.undo()
    assert simulate(seed, shared=True).failure is None
