"""Every parser of stored data, fed damaged bytes: a clear error or a result, in little memory."""

import tracemalloc

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from keylessfs import schemes
from keylessfs.errors import Error
from keylessfs.fs import acl
from keylessfs.fs import records as files
from keylessfs.store import anchor, parcels
from keylessfs.store.codec import Codec, UserKeys
from keylessfs.store.errors import Damaged
from keylessfs.store.host import Host
from keylessfs.store.records import Kind, ObjectId, ObjectRef, decode, encode
from keylessfs.store.secret import Secret
from keylessfs.volume import compression, lease, records
from keylessfs.volume.creation import new_coding
from keylessfs.volume.history.commits import parse_commit
from keylessfs.volume.tree.node import Node

SECRET = Secret(bytes(32))
CODING = new_coding(schemes.create("compact", 5), 1, range(5), bytes(16), UserKeys(), Host())
CODEC = Codec(SECRET, CODING.layout, UserKeys())
REF = ObjectRef(ObjectId(Kind.COMMIT, 1, 2, bytes(16)), 1, 4096, bytes(32))
ANCHOR = anchor.deal(SECRET, CODING.layout, bytes(16))[0].stored(SECRET)
NODE = Node(0, [b"a", b"b"], [b"1" * 200, b"2"])
COMMIT = records.Commit(
    1, 2, records.Shape((CODING,), {0: "a"}), records.Usage(), {}, records.Tail(1), (b"x", b"y")
)


def check_share(share):
    if not all(CODEC.check(REF, 0, CODEC.rows(REF.size, share, 1), 0).good):
        raise Damaged("bad tag")


def parse_name(name):
    if SECRET.parse(name.decode("latin-1")) is None:
        raise Damaged("not ours")


# What comes straight from a backend: any change must be noticed.
GUARDED = {
    "anchor": (lambda data: anchor.Envelope.unwrap(data).read(), ANCHOR),
    "share": (check_share, bytes(CODEC.encode(REF, b"payload")[0])),
    "header": (
        lambda data: parcels.split_share(SECRET, REF.id, 0, data),
        parcels._frame(CODEC, REF, 0, bytes(32)),
    ),
    "lease": (
        lambda data: lease.parse_holder(SECRET, REF.id, data),
        lease.seal_holder(SECRET, REF.id, lease.Holder("host", 1), bytes(12)),
    ),
    "name": (parse_name, SECRET.names(REF.id, 1)[0].encode()),
}
# What lies behind a tag; or for an anchor's fields, behind a checksum that anyone can make.
INNER = {
    "anchor's fields": (lambda data: anchor.Envelope(data, b"").read(), ANCHOR[:-48]),
    "commit": (parse_commit, compression.wrap(encode(COMMIT), allowed=False)),
    "compressed commit": (parse_commit, compression.wrap(encode(COMMIT), allowed=True)),
    "node": (Node.parse, NODE.stored(compress=False)),
    "compressed node": (Node.parse, NODE.stored(compress=True)),
    "reference": (lambda data: decode(data, ObjectRef), encode(REF)),
    "pack": (
        lambda data: records.parse_pack(data).position(2000, 10),
        encode(records.Pack(REF, 4096, b"\x0e")),
    ),
    "snapshot": (lambda data: decode(data, records.Snapshot), encode((1, b"root", 2, 3))),
    "inode": (files.parse_inode, encode(files.Inode(0o644, 1, 2, 3, 4, 5, 6, 7))),
    "extent": (files.parse_extent, encode(files.Extent(1, 2, 3))),
    "entry": (files.parse_entry, encode((5, b"name"))),
    "named entry": (files.parse_name, encode((5, 6))),
    "frame": (lambda data: compression.expand(data, files.FRAME), compression.compress(bytes(999))),
    "acl": (acl.Acl, bytes.fromhex("0200000001000600ffffffff04000400ffffffff20000400ffffffff")),
}
# Lengths of 2^32 - 1 for an array, a map, bytes and a string; and deep nesting.
HOSTILE = [code + b"\xff" * 4 for code in (b"\xdd", b"\xdf", b"\xc6", b"\xdb")] + [b"\x91" * 5000]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1, exclude_max=True),
        st.sampled_from([0, 1, 1, 1, 4, 10_000]),
        st.binary(max_size=4) | st.sampled_from(HOSTILE),
    ),
    min_size=1,
    max_size=3,
)


def edited(data, edits):
    for where, removed, inserted in edits:
        at = int(where * len(data))
        data = data[:at] + inserted + data[at + removed :]
    return data


def accepts(parse, data):
    tracemalloc.start()
    try:
        parse(data)
    except (Error, OSError) as error:
        assert 0 < len(str(error)) < 300
        return False
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 5 << 20
    return True


@pytest.mark.parametrize("name", [*GUARDED, *INNER])
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(edits=EDITS)
def test_damage_gives_a_clear_error_and_never_a_crash(name, edits):
    parse, sample = (GUARDED | INNER)[name]
    parse(sample)
    damaged = edited(sample, edits)
    if accepts(parse, damaged) and name in GUARDED:
        # A ranged read sees no bytes past its end, and takes those that are lacking for zeros.
        assert damaged[: len(sample)].ljust(len(sample), b"\0") == sample


def test_a_frame_that_expands_without_end_is_refused_unread():
    bomb = zstandard.compress(bytes(300 << 20))
    assert not accepts(parse_commit, b"z" + bomb)
    assert not accepts(Node.parse, b"z" + bomb)
    unsized = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(1 << 20))
    assert not accepts(lambda data: compression.expand(data, files.FRAME), unsized)
