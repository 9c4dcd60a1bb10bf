import itertools
import random
from contextlib import asynccontextmanager

import numpy as np
import pytest
import trio

from keylessfs.store import scrub
from keylessfs.store.errors import NoRoom, Unavailable, Unreadable
from keylessfs.store.records import Kind
from tests.memory import Rig

PAYLOAD = random.Random(1).randbytes(200_000)


@asynccontextmanager
async def stored(scheme="compact"):
    rig = await Rig().create(scheme)
    async with rig.open(write=False) as fs:
        store, codec = fs.volume.store, fs.volume.codec
        ref = store.new_ref(codec, store.new_id(Kind.PACK, 1, 1), len(PAYLOAD))
        rig.shares = await store.encode(codec, ref, PAYLOAD)
        assert await store.put(codec, ref.id, rig.shares) == set()
        places = zip(codec.members(ref.id), codec.names(ref.id), strict=True)
        rig.places = [(rig.disks[member].objects, name) for member, name in places]
        yield rig, store, ref


@pytest.mark.parametrize("size", [294_624, 294_625, 3_000_000])
async def test_shares_that_are_coded_in_steps_are_those_of_the_whole(size):
    async with stored() as (_, store, small):
        codec, payload = store.codec_of(small), random.Random(size).randbytes(size)
        ref = store.new_ref(codec, store.new_id(Kind.PACK, 1, 2), size)
        geometry = codec.geometry(ref.size)
        whole = np.empty((codec.shares, geometry.stripes, geometry.chunk), np.uint8)
        padded = payload.ljust(codec.payload_size(ref.size), b"\0")
        codec.scheme.encode_stripes(padded, geometry, ref.key, whole)
        for index, share in enumerate(await store.encode(codec, ref, payload)):
            rows = codec.rows(ref.size, share, geometry.stripes)
            assert np.array_equal(rows[:, : geometry.chunk], whole[index])
            assert all(codec.check(ref, index, rows, 0).good)


def flip(place, at):
    objects, name = place
    share = bytearray(objects[name])
    share[at] ^= 1
    objects[name] = bytes(share)


def swap_chunks(place, width):
    objects, name = place
    share = objects[name]
    objects[name] = share[width : 2 * width] + share[:width] + share[2 * width :]


@pytest.mark.parametrize("scheme", ["compact", "perfect"])
@pytest.mark.parametrize("harm", ["gone", "empty", "short", "flipped", "reordered", "another's"])
async def test_any_two_bad_shares_are_gone_round_blamed_and_rebuilt(scheme, harm, autojump_clock):
    async with stored(scheme) as (rig, store, ref):
        for pair in itertools.combinations(range(5), 2):
            for index in pair:
                objects, name = place = rig.places[index]
                if harm == "gone":
                    del objects[name]
                elif harm == "flipped":
                    flip(place, 100)
                elif harm == "reordered":
                    swap_chunks(place, store.codec_of(ref).row_size(ref.size))
                else:
                    others = {"another's": bytes(rig.shares[index - 1]), "empty": b""}
                    objects[name] = others.get(harm, objects[name][:-16])
            for start, end in [(0, len(PAYLOAD)), (90, 110), (20_000, 40_000), (199_999, 200_000)]:
                assert await store.read(ref, start, end) == PAYLOAD[start:end]
            found = await scrub.examine(store, ref)
            assert (found.bad(), found.margin) == (list(pair), 0)
            assert sorted(await scrub.rewrite(store, found)) == list(pair)
            assert [objects[name] for objects, name in rig.places] == list(map(bytes, rig.shares))


async def test_damage_to_every_share_costs_nothing_while_it_is_in_different_stripes(autojump_clock):
    async with stored() as (rig, store, ref):
        for index, place in enumerate(rig.places):
            flip(place, index * store.codec_of(ref).row_size(ref.size))
        assert await store.read(ref, 0, len(PAYLOAD)) == PAYLOAD
        assert len(await scrub.rewrite(store, await scrub.examine(store, ref))) == 5
        assert [objects[name] for objects, name in rig.places] == list(map(bytes, rig.shares))


async def test_three_bad_chunks_lose_their_stripe_and_no_more(autojump_clock):
    async with stored() as (rig, store, ref):
        for index in (0, 3, 4):
            flip(rig.places[index], 0)
        part = store.codec_of(ref).geometry(ref.size).stripe // 3
        with pytest.raises(Unreadable):
            await store.read(ref, part - 1, part + 1)
        assert await store.read(ref, part, len(PAYLOAD)) == PAYLOAD[part:]


async def test_a_healthy_small_read_is_one_request(autojump_clock):
    async with stored() as (_, store, ref):
        before = sum(conn.requests for conn in store.roster.conns)
        assert await store.read(ref, 100, 4196) == PAYLOAD[100:4196]
        assert sum(conn.requests for conn in store.roster.conns) == before + 1


async def test_a_hung_backend_delays_one_read_a_little_and_the_next_not_at_all(autojump_clock):
    async with stored() as (rig, store, ref):
        rig.backends[store.codec_of(ref).members(ref.id)[0]].hung = True
        for allowed in (0.1, 0.001):
            with trio.fail_after(allowed):
                assert await store.read(ref, 0, len(PAYLOAD)) == PAYLOAD


@pytest.mark.parametrize(("fault", "error"), [("down", Unavailable), ("full", NoRoom)])
async def test_a_put_needs_four_of_five_and_names_who_is_owed(fault, error, autojump_clock):
    async with stored() as (rig, store, ref):
        codec = store.codec_of(ref)
        setattr(rig.backends[1], fault, True)
        assert await store.put(codec, ref.id, rig.shares) == {1}
        setattr(rig.backends[3], fault, True)
        with pytest.raises(error, match=r"(?s)3 of 5 .* 4 are needed.*b1.*b3"):
            await store.put(codec, ref.id, rig.shares)
