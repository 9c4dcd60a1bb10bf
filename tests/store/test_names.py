import os

from blake3 import blake3

from keylessfs.store.records import Kind, ObjectId, padded_size
from keylessfs.store.secret import Secret

SECRET = Secret(bytes(range(32)))
PACK = ObjectId(Kind.PACK, 7, 42, os.urandom(16))


def test_a_name_gives_back_its_object_and_index():
    names = SECRET.names(PACK, 64)
    assert [SECRET.parse(name) for name in names] == [(PACK, index) for index in range(64)]


def test_another_volume_recognises_none_of_them():
    other = Secret(blake3(b"other").digest())
    assert [other.parse(name) for name in SECRET.names(PACK, 5)] == [None] * 5


def test_a_name_changed_anywhere_or_moved_is_not_ours():
    name = SECRET.names(PACK, 1)[0]
    for at in range(len("data/"), len(name)):
        assert SECRET.parse(name[:at] + ("a" if name[at] != "a" else "b") + name[at + 1 :]) is None
    assert SECRET.parse(name.replace("data/", "commits/")) is None


def test_the_shares_of_one_object_have_no_part_of_their_names_in_common():
    names = [name.removeprefix("data/") for name in SECRET.names(PACK, 5)]
    pieces = [name[at : at + 10] for name in names for at in range(len(name) - 9)]
    assert len(set(pieces)) == len(pieces)


def test_sizes_fall_into_few_classes():
    assert [padded_size(size) for size in (1, 4096, 4097, 70_000, 131_073, 8 << 20)] == [
        *(4096, 4096, 8192, 131_072, 262_144, 8 << 20)
    ]
    assert len({padded_size(size) for size in range(1, 8 << 20, 1000)}) == 69
