"""A decoder written from docs/format.md, which shares no code with the product."""

import random
import struct
import zlib
from base64 import b32decode, b32encode
from functools import reduce
from operator import xor

import trio
import zstandard
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec.msgpack import decode, encode

from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.connection import Connection
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck.mending import trees
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace
from keylessfs.volume.settings import Sizes
from tests.files.parallel.puts import sending, writing
from tests.fs.dedup.copies import NOISE, TEXT, copy
from tests.memory import Rig, put
from tests.turns.machines import Machine, claim
from tests.upkeep.rigging import check, fill, lose, objects_of
from tests.volumes.sample import carry_changes


def derive(purpose, material):
    return blake3(material, derive_key_context=f"keylessfs 1 {purpose}").digest()


def times(a, b):
    product = reduce(xor, (a << bit for bit in range(8) if b >> bit & 1), 0)
    for bit in range(14, 7, -1):
        product ^= 0x11D << bit - 8 if product >> bit & 1 else 0
    return product


def combine(shares):
    secret = [0] * 32
    for i, share in shares.items():
        weight = 1
        for j in shares.keys() - {i}:
            inverse = next(x for x in range(256) if times(x, (i + 1) ^ (j + 1)) == 1)
            weight = times(weight, times(j + 1, inverse))
        secret = [byte ^ times(weight, part) for byte, part in zip(secret, share, strict=True)]
    return bytes(secret)


def unwrap(data):
    return decode(zstandard.decompress(data[1:]) if data[:1] == b"z" else data[1:])


def sized(payload):
    return payload[4 : 4 + int.from_bytes(payload[:4])]


def changed(entries, changes):
    return {key: value for key, value in (entries | dict(changes)).items() if value is not None}


class Decoder:
    def __init__(self, objects):
        self.objects = objects
        anchors = [decode(data[10:-48]) for name, data in objects if name.startswith("anchors/")]
        self.secret = combine({each["member"]: each["share"] for each in anchors[:3]})
        assert derive("volume id", self.secret)[:16] == anchors[0]["volume"]
        self.objects = dict(objects)

    def name(self, folder, packed, index):
        link = b""
        for _ in range(index + 1):
            link = blake3(link + derive("name", self.secret) + packed).digest()
        mask = blake3(link[:16], key=derive("name mask", self.secret)).digest(34)
        raw = link[:16] + bytes(map(xor, packed + bytes([index]), mask))
        return f"{folder}/{b32encode(raw).decode().lower()}"

    def payload(self, packed, size, key, shares):
        stripes = -(-size // (3 * 16384 - 48))
        chunk = 64 * -(-(-(-size // stripes) + 48) // (64 * 3))
        parts = []
        for stripe in range(stripes):
            for index in range(3):
                row = shares[index][stripe * (chunk + 16) :][: chunk + 16]
                context = packed + bytes([index]) + size.to_bytes(8) + encode(["compact", 5, 3, []])
                tag_key = blake3(context, key=derive("tag", self.secret)).digest()
                assert AESGCM(tag_key).decrypt(stripe.to_bytes(12), row[-16:], row[:-16]) == b""
                nonce = stripe.to_bytes(8, "little") + index.to_bytes(4, "little")
                parts.append(AESGCM(key).decrypt(nonce, row[:-16], None))
        return b"".join(parts)

    def commit(self, packed):
        shares, keys = {}, {}
        for index in range(3):
            share = self.objects[self.name("commits", packed, index)]
            body = sized(share)
            tag = blake3(b"header" + packed + bytes([index]) + body, key=derive("tag", self.secret))
            assert share[4 + len(body) :][:16] == tag.digest(16)
            _, size, _, keys[index] = decode(body)
            shares[index] = share[4 + len(body) + 16 :]
        return unwrap(sized(self.payload(packed, size, combine(keys), shares)))

    def referred(self, reference):
        object_id, _, size, key = reference[:4]
        shares = [self.objects[self.name("data", pack_id(*object_id), i)] for i in range(3)]
        return self.payload(pack_id(*object_id), size, key, shares)

    def entries(self, stored, child):
        level, keys, values = unwrap(stored)
        if level == 0:
            return dict(zip(keys, values, strict=True))
        return {k: v for value in values for k, v in self.entries(child(value), child).items()}

    def tree(self, head):
        roots, file_changes, catalog_changes = self.commit(head)[6:9]
        catalog = self.entries(roots[1], lambda value: sized(self.referred(decode(value))))
        catalog = changed(catalog, catalog_changes)
        packs = {}
        for key, value in (entry for entry in catalog.items() if entry[0][:1] == b"p"):
            reference, _, kept = decode(value)
            stored, bitmap = self.referred(reference), int.from_bytes(kept, "little")
            if kept:
                left = (stored[at : at + 1024] for at in range(0, len(stored), 1024))
                bits = range(bitmap.bit_length())
                stored = b"".join(next(left) if bitmap >> at & 1 else bytes(1024) for at in bits)
            packs[int.from_bytes(key[1:])] = stored

        def node(pointer):
            pack, offset, length = map(int.from_bytes, (pointer[:8], pointer[8:12], pointer[12:]))
            return packs[pack][offset : offset + length]

        return changed(self.entries(roots[0], node), file_changes), packs

    def files(self, head):
        (tree, packs), found = self.tree(head), {}
        for number, name in (decode(v) for k, v in tree.items() if k[:9] == (1).to_bytes(8) + b"e"):
            found[name] = content = bytearray(decode(tree[number.to_bytes(8) + b"a"])[8])
            for key in (key for key in tree if key[:9] == number.to_bytes(8) + b"x"):
                length, pack, offset, stored, skip = decode(tree[key])[:5]
                data = packs[pack][offset : offset + (stored or length)]
                end = int.from_bytes(key[9:])
                content[end - length : end] = (zstandard.decompress(data) if stored else data)[
                    skip : skip + length
                ]
        return found


def pack_id(kind, epoch, number, nonce):
    return bytes([kind]) + epoch.to_bytes(8) + number.to_bytes(8) + nonce


async def test_the_manual_is_enough_to_get_the_files_out(autojump_clock):
    chance, rig = random.Random(5), await Rig().create()
    files = {b"noise %d" % number: chance.randbytes(50_000) for number in range(60)}
    async with rig.open() as fs:
        for name, data in files.items():
            await put(fs, name, data)
        number = await put(fs, b"text", b"lorem ipsum " * 30_000)
        await fs.write(number, 1000, b"patch")
        await fs.write(number, 400_000, b"after a hole")
        for name in list(files)[::2]:
            await fs.unlink(ROOT, name)
            del files[name]
        assert (await gc.collect(fs)).repacked
        assert fs.volume._state.view.catalog.root.level and fs.volume.files.root.level
    text = bytearray(b"lorem ipsum " * 30_000).ljust(400_000, b"\0") + b"after a hole"
    text[1000:1005] = b"patch"
    head = fs.volume.chain[-1]
    decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    packed = pack_id(head.kind, head.epoch, head.number, head.nonce)
    assert decoder.files(packed) == files | {b"text": text}


async def test_the_manual_is_enough_to_read_a_checkpoint_that_carries_changes(autojump_clock):
    rig, files = await Rig().create(), {b"%d" % x: b"file %d" % x for x in range(60)}
    async with rig.open() as fs:
        for name, data in files.items():
            await put(fs, name, data)
    async with rig.open() as fs:
        await fs.rename(ROOT, b"0", ROOT, b"renamed")
        await fs.write((await fs.resolve(b"1"))[0], 0, b"FILE")
        await put(fs, b"new", b"new")
        await carry_changes(fs)
        head = fs.volume.chain[-1]
        decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    files |= {b"renamed": files.pop(b"0"), b"1": b"FILE 1", b"new": b"new"}
    assert decoder.files(pack_id(head.kind, head.epoch, head.number, head.nonce)) == files


async def test_the_manual_is_enough_to_place_a_commit_in_the_ancestry(autojump_clock):
    rig, ends = await Rig().create(), [(0, 1)]
    for name in b"one", b"two":
        async with rig.open() as fs:
            await put(fs, name, name)
        ends.append((fs.volume.chain[-1].epoch, fs.volume.chain[-1].number))
    head = fs.volume.chain[-1]
    decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    commit = decoder.commit(pack_id(head.kind, head.epoch, head.number, head.nonce))
    assert commit[2][2] == ["ancestry"]
    assert commit[9][:3] == [[0, 1], {}, []] and commit[9][3] <= commit[1]
    assert commit[10] == [[ends[1][0], ends[1][1], ends[1][1]]]
    catalog = decoder.entries(commit[6][1], lambda value: sized(decoder.referred(decode(value))))
    earlier = {key[1:]: decode(value)[0] for key, value in catalog.items() if key[:1] == b"q"}
    assert earlier == {(2**64 - 1 - epoch).to_bytes(8): last for epoch, last in ends[:2]}


async def test_the_manual_is_enough_to_tell_which_snapshots_may_be_pruned(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"file", random.randbytes(10_240))
        await snapshots.create(fs.volume, "named")
        await fs.unlink(ROOT, b"file")
        await fs.reaper.drain()
        unnamed = await snapshots.create(fs.volume)
        await fs.volume._state.writing().checkpoint()
    head = fs.volume.chain[0]
    decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    root = decoder.commit(pack_id(head.kind, head.epoch, head.number, head.nonce))[6][1]
    catalog = decoder.entries(root, lambda value: sized(decoder.referred(decode(value))))
    older, newer = decode(catalog[b"snamed"]), decode(catalog[b"s" + unnamed.encode()])
    assert (older[4], newer[4]) == (False, True)
    assert decode(catalog[b"t" + older[0].to_bytes(8) + newer[0].to_bytes(8)]) == 10_240


async def test_the_manual_is_enough_to_check_seals_and_hints(autojump_clock):
    rig = await Rig(sizes=Sizes(chunk=128 << 10)).create()
    async with rig.open() as fs:
        contents = {
            await copy(fs, b"%d" % x, data): data for x, data in enumerate([NOISE, TEXT] * 2)
        }
    head = fs.volume.chain[-1]
    decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    packed = pack_id(head.kind, head.epoch, head.number, head.nonce)
    assert list(decoder.files(packed).values()) == list(contents.values())
    tree, packs = decoder.tree(packed)
    _, pack, offset, stored, _ = extent = decode(tree[bytes(8) + b"x" + (1 << 17).to_bytes(8)])
    segment = packs[pack][offset : offset + (stored or extent[0])]
    count, covered = extent[0] // 28, 0
    columns = ">" + "".join(f"{count}{kind}" for kind in "IQQII")
    cells = struct.unpack(columns, zstandard.decompress(segment) if stored else segment)
    for fingerprint, number, end, length, checksum in (cells[x::count] for x in range(count)):
        chunk = sample = contents[number][end - length : end]
        if length > 32 << 10:
            sample = b"".join(chunk[j * (length - 512) // 7 :][:512] for j in range(8))
        key = derive("fingerprint", decoder.secret)
        assert blake3(length.to_bytes(4) + sample, key=key).digest(4) == fingerprint.to_bytes(4)
        seals, covered = b"", covered + length
        while chunk:
            size, *_, seal, _ = decode(tree[number.to_bytes(8) + b"x" + end.to_bytes(8)])
            cipher = AESGCM(derive("seal", decoder.secret + seal[:8]))
            assert cipher.encrypt(bytes(12), b"", chunk[-size:]) == seal[8:]
            seals, chunk, end = seal + seals, chunk[:-size], end - size
        assert zlib.crc32(seals) == checksum
    assert covered > 2 * (len(NOISE) + len(TEXT)) - 1024


async def test_the_manual_is_enough_to_read_uploads_and_claims(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await gc.collect(fs, purge=True, force=True)
        revoked, laptop = fs.volume.chain[-1].epoch, Machine(rig, "laptop")
    async with writing(laptop) as root, sending(root, b"file", len(NOISE)) as draft:
        await draft.write(0, NOISE)
    async with laptop.mounted() as shared:
        await claim(shared, 2)
        await trio.sleep(10)
        with await shared.reading() as fs:
            head = fs.volume.chain[-1]
        decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    packed = pack_id(head.kind, head.epoch, head.number, head.nonce)
    assert decoder.files(packed) == {b"file": NOISE}
    commit = decoder.commit(packed)
    assert {"claims", "uploads"} < set(commit[2][2])
    catalog = decoder.entries(commit[6][1], lambda value: sized(decoder.referred(decode(value))))
    mount, holder = decode(catalog[b"c" + (2).to_bytes(8)])
    assert (holder["host"], decode(catalog[b"f"])) == ("laptop", revoked)
    references = {key: decode(value)[0] for key, value in catalog.items() if key[:1] == b"p"}
    uploaded = {key: x for key, x in references.items() if len(x) > 4}
    assert [x[0][2] for x in uploaded.values()] == list(range(len(uploaded)))
    assert all(key[1:] == x[4].to_bytes(8) for key, x in uploaded.items())
    (epoch,) = {x[0][1] for x in uploaded.values()}
    assert epoch > revoked and decode(catalog[b"q" + (2**64 - 1 - epoch).to_bytes(8)])[4]

    beats = derive("heartbeats", decoder.secret)
    raws = (b32decode(x[7:].upper()) for x in decoder.objects if x.startswith("leases/"))
    masks = ((x[16:], blake3(x[:16], key=derive("name mask", beats)).digest(34)) for x in raws)
    assert bytes([4]) + mount.to_bytes(8) in {bytes(map(xor, *each))[:9] for each in masks}


def catalog_of(decoder, commit):
    return decoder.entries(commit[6][1], lambda value: sized(decoder.referred(decode(value))))


async def decoded_head(rig):
    async with rig.open(write=False) as fs:
        head = fs.volume.chain[-1]
    decoder = Decoder([item for disk in rig.disks for item in disk.objects.items()])
    return decoder, head, decoder.commit(pack_id(head.kind, head.epoch, head.number, head.nonce))


async def test_the_manual_is_enough_to_find_the_last_restore_and_salvage(autojump_clock):
    rig = await Rig().create()
    await fill(rig)
    assert (await decoded_head(rig))[2][9][4:] == [[0, 0], [0, 0]]
    async with rig.open() as fs:
        await snapshots.create(fs.volume, "then")
        await fs.volume.maintenance.restore_snapshot("then")
        restore, secret = fs.volume.chain[-1], fs.volume.store.secret
    lose(rig, secret, min(x for x in objects_of(rig, secret) if x.kind == 1 and x.number == 1))
    async with rig.open() as fs:
        assert (await trees.mend(fs.volume, [1], silent, salvage=True)).given_up
        salvage = fs.volume.chain[-1]
    await fill(rig, 1, count=1)
    lineage = (await decoded_head(rig))[2][9]
    assert lineage[4:] == [[restore.epoch, restore.number], [salvage.epoch, salvage.number]]


async def test_the_manual_is_enough_to_order_the_copies_of_a_pack(autojump_clock):
    rig, chance, copies = await Rig().create(), random.Random(7), []
    async with rig.open() as fs:
        for name, size in (b"one", 70_000), (b"two", 30_000), (b"stays", 20_000):
            number = await put(fs, name, chance.randbytes(size))
        ((_, extent), *_), _ = await fs.run(fs.extents.within, number, 0, 1)
    for name in b"one", b"two", None:
        decoder, _, commit = await decoded_head(rig)
        copies.append(decode(catalog_of(decoder, commit)[b"p" + extent.pack.to_bytes(8)])[0][0])
        if name:
            async with rig.open() as fs:
                await fs.unlink(ROOT, name)
                await gc.collect(fs)
    counts = [int.from_bytes(nonce[-6:]) for *_, nonce in copies]
    assert [(x - counts[0]) % 2**48 for x in counts] == [0, 1, 2]
    assert {x[2] for x in copies} == {extent.pack} and len({x[3][:-6] for x in copies}) == 3


async def test_the_manual_is_enough_to_read_the_mark_of_a_repair(autojump_clock):
    rig = await Rig().create()
    rig.backends[4].down = True
    await fill(rig)
    rig.backends[4].down = False
    await check(rig, repair=True)
    decoder, head, _ = await decoded_head(rig)
    assert pack_id(4, head.epoch, head.number, b"") in marks_of(decoder, "repairs")


async def test_the_manual_is_enough_to_read_a_departure(autojump_clock):
    rig, new = await Rig().create(), MemoryBackend("new")
    async with rig.open(write=False) as fs:
        old, generation = fs.volume.roster.conns[0], fs.volume.shape.codings[0].generation
        await replace.replace(fs.volume, old, Connection(new), lambda: None)
        head = fs.volume.chain[-1]
    rig.disks[0] = new
    decoder, _, _ = await decoded_head(rig)
    places = (derive("place", url.encode()) for url in (old.url, new.location.url))
    recorded, successor = (int.from_bytes(digest[:4]) >> 1 for digest in places)
    epoch = int.from_bytes(derive("members", generation)[:3]) % 2**23 << 40 | head.number
    number = recorded << 31 | successor
    assert pack_id(4, epoch, number, b"") in marks_of(decoder, "departures")


def marks_of(decoder, purpose):
    key = derive("name mask", derive(purpose, decoder.secret))
    raws = (b32decode(x[7:].upper()) for x in decoder.objects if x.startswith("leases/"))
    return {bytes(map(xor, x[16:], blake3(x[:16], key=key).digest(34)))[:17] for x in raws}
