"""Disks that pass themselves off as another, or forge with a volume secret that they once knew."""

from msgspec.structs import replace

from keylessfs.backends import Missing
from keylessfs.schemes import shamir
from keylessfs.store.anchor import Envelope
from keylessfs.store.codec import Codec, UserKeys
from keylessfs.store.errors import Damaged
from keylessfs.store.parcels import _frame
from keylessfs.store.records import ANCHORS, COMMITS, DATA, Kind, ObjectId, ObjectRef, encode
from tests.simulation import faults


def strike(work):
    """The disk whose part is to be played is often away, so that nobody contradicts."""
    world = work.world
    liar, victim = world.random.sample(world.members, 2)
    trick = world.random.choice([_look_blank, _show_names, _show_names, _show_anchor, _forge])
    if not world.budget.harm(liar):
        return
    world.did(trick.__name__.strip("_"), liar.name, victim.name)
    trick(work, liar, victim)
    if world.chance(0.7) and world.budget.detain(victim):
        faults.trouble(world, victim, "down", world.random.choice([5, 40]))


def _look_blank(work, liar, victim):
    liar.objects = {}


def _show_names(work, liar, victim):
    """Names are no secret: a log or an old listing gives them away."""
    liar.has_posed = True
    folders = work.pick.choice([(DATA,), (COMMITS,), (DATA, COMMITS)])
    kept = {x: data for x, data in liar.objects.items() if x.startswith(ANCHORS)}
    liar.objects = {name: b"" for name in victim.objects if name.startswith(folders)}
    liar.objects |= kept if work.world.chance(0.3) else {}


def _show_anchor(work, liar, victim):
    liar.has_posed = True
    work.world.exposure.collude(liar, victim)
    folders = work.pick.choice([(ANCHORS,), (ANCHORS, COMMITS, DATA)])
    liar.objects |= {x: data for x, data in victim.objects.items() if x.startswith(folders)}


def _forge(work, liar, victim):
    """A commit that one share opens, and that announces its own layout."""
    world, writer = work.world, work.fs.volume._state.writer
    try:
        member = Envelope.unwrap(liar.objects[max(liar.list(ANCHORS))]).read().member
    except (Damaged, ValueError, Missing):
        return
    head, last = writer.chain[-1], writer.last
    true = last.shape.codings[-1]
    if member not in true.layout.members:
        return
    weak = {"scheme": "compact", "threshold": 1, "options": (), "key_check": b""}
    layout = replace(true.layout, id=true.layout.id + 1, **weak)
    codings = (*last.shape.codings, replace(true, layout=layout, shared_key=b""))
    content = b"-" + encode(replace(last, shape=replace(last.shape, codings=codings)))
    nonce = bytes(1) + world.random.randbytes(15)
    forged = ObjectId(Kind.COMMIT, head.epoch, head.number + 1, nonce)
    ref = ObjectRef(forged, layout.id, 128 << 10, world.random.randbytes(32))
    codec, index = Codec(world.secret, layout, UserKeys()), layout.members.index(member)
    chunks = codec.encode(ref, len(content).to_bytes(4) + content)
    header = _frame(codec, ref, index, shamir.split(ref.key, codec.shares, 1)[index])
    liar.objects[codec.names(forged)[index]] = header + chunks[index]
