import random
from itertools import pairwise

import pytest

from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.dedup.chunker import Chunker

LARGEST = 64 << 10
KEY = bytes(32)
NOISE = random.Random(1).randbytes(40 * LARGEST)
TEXT = b"".join(b"%d,row %d,%x\n" % (x, x % 97, x * x) for x in range(100_000))
GENOME = bytes(b"ACGT"[x % 4] for x in range(256))
LINE = b'{"time":%d,"level":"info","path":"/api/items/%d","status":200}\n'
KINDS = {
    "noise": NOISE,
    "text": TEXT,
    "log": b"".join(LINE % (1_700_000_000 + x, x * 7919 % 1000) for x in range(35_000)),
    "four letters": NOISE.translate(GENOME),
}


def chunks(data, step=1 << 30, key=KEY):
    chunker, found, chunk = Chunker(key, LARGEST), [], Chunk()
    for at in range(0, len(data), step):
        rest = memoryview(data)[at : at + step]
        while (cut := chunker.cut(chunk, rest)) is not None:
            chunk.add(rest[:cut])
            found.append((b"".join(chunk.pieces), chunk.fingerprint(key)))
            chunk, rest = Chunk(), rest[cut:]
        chunk.add(rest)
    return found


@pytest.mark.parametrize("kind", ["noise", "four letters"])
@pytest.mark.parametrize("step", [7, 47, 48, 4096, 50_000])
def test_chunks_do_not_depend_on_the_size_of_the_writes(step, kind):
    data = KINDS[kind][: max(3 * LARGEST, 3000 * step)]
    assert chunks(data, step) == chunks(data) != []


@pytest.mark.parametrize("kind", KINDS)
def test_an_insertion_costs_a_chunk_or_two(kind):
    data = KINDS[kind]
    before, costs = chunks(data), []
    assert all(LARGEST // 4 <= len(chunk) <= LARGEST for chunk, _ in before)
    assert len(data) / len(before) < 0.7 * LARGEST
    for at in range(10_000, len(data) // 2, 50_000):
        costs.append(len(set(chunks(data[:at] + b"inserted" + data[at:])) - set(before)))
    assert min(costs) >= 1 and sum(costs) <= 2 * len(costs)


def test_each_volume_cuts_elsewhere():
    assert len({x for x, _ in chunks(NOISE)} & {x for x, _ in chunks(NOISE, key=b"k" * 32)}) < 10


def test_a_fingerprint_does_not_depend_on_the_pieces():
    data, pick = memoryview(NOISE[:40_000]), random.Random(1)
    for count in 1, 10, 1000:
        ends = [0, *sorted(pick.sample(range(1, len(data)), count)), len(data)]
        pieces = [data[start:end] for start, end in pairwise(ends)]
        assert Chunk(*pieces).fingerprint(KEY) == Chunk(data).fingerprint(KEY)
