"""Make a new volume on empty backends."""

from collections.abc import Iterable, Sequence

from keylessfs.backends import Backend, Missing
from keylessfs.errors import Error, UsageError
from keylessfs.schemes.base import KEY_SIZE, Scheme
from keylessfs.store import anchor as anchors
from keylessfs.store.codec import UserKeys, fingerprint
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.fanout import Fanout
from keylessfs.store.host import Host
from keylessfs.store.objects import Store
from keylessfs.store.parcels import put_parcel
from keylessfs.store.records import ANCHORS, DATA, Kind, Layout, encode
from keylessfs.store.roster import Roster
from keylessfs.store.secret import SECRET_SIZE, Secret
from keylessfs.tasks import tasks
from keylessfs.volume import compression
from keylessfs.volume.records import Coding, Commit, Shape, Tail, Usage
from keylessfs.volume.settings import Settings
from keylessfs.volume.tree.node import EMPTY, Node


def new_coding(
    scheme: Scheme,
    layout_id: int,
    members: Iterable[int],
    generation: bytes,
    keys: UserKeys,
    host: Host,
) -> Coding:
    layout = Layout(
        layout_id,
        scheme.name,
        scheme.threshold,
        tuple(sorted(scheme.options.items())),
        tuple(members),
        _key_check(scheme, keys),
    )
    shared = scheme.traits.master_key and not keys.key
    return Coding(layout, generation, host.random(KEY_SIZE) if shared else b"")


def _key_check(scheme: Scheme, keys: UserKeys) -> bytes:
    """The scheme must have been made with `keys.master`."""
    if not keys.master:
        return b""
    check = fingerprint(keys.master) + keys.salt
    try:
        return check + fingerprint(scheme.public_key())
    except UsageError:
        return check  # this setting has no public key


async def _is_blank(conn: Connection) -> bool:
    """Whether it holds no anchor, nor data that has lost its anchor."""
    for folder in (ANCHORS, DATA):
        try:
            async for page in conn.pages(folder):
                if page:
                    return False
        except Missing:
            continue  # a folder that was never made holds nothing
    return True


async def require_blank(conns: Sequence[Connection]) -> None:
    async with tasks() as nursery:
        calls = Fanout(nursery, _is_blank)
        await calls.gather(conns, lambda: False)
    _require_all(calls.failures.items())
    if taken := [(conn, "holds a volume") for conn in conns if not calls.answers[conn]]:
        raise Error(
            f"init never overwrites a volume{table(taken)}\n"
            "Mount that volume, or choose empty backends."
        )


async def create_volume(
    backends: Sequence[Backend], scheme: Scheme, files: Node, usage: Usage, settings: Settings
) -> bytes:
    """Store a first commit with this file tree, then the anchors. Gives the volume's id."""
    host, conns = settings.host, [Connection(backend) for backend in backends]
    await require_blank(conns)
    secret = Secret(host.random(SECRET_SIZE))
    coding = new_coding(scheme, 1, range(len(conns)), anchors.generation(0, 1), settings.keys, host)
    dealt = anchors.deal(secret, coding.layout, coding.generation)
    points = tuple(conn.url for conn in conns if conn.backend.location.mountpoint)
    shape = Shape((coding,), dict(enumerate(conn.url for conn in conns)), mount_points=points)
    roots = files.stored(compress=False), EMPTY.stored(compress=False)
    commit = Commit(1, host.now(), shape, usage, {}, Tail(1), roots)
    content = compression.wrap(encode(commit), allowed=scheme.traits.compression != "never")

    async with tasks() as nursery:
        roster = Roster(nursery, secret, conns, len(conns))
        roster.membership.found()
        store = Store(roster, host, settings.keys)
        _require_all((await roster.ask(conns, roster.prepare)).failures.items())
        commit_id = store.new_id(Kind.COMMIT, 0, 1)
        await put_parcel(store, store.codec(coding.layout, coding.shared_key), commit_id, content)
        calls = await roster.ask(conns, lambda x: roster.put_anchor(x, dealt[conns.index(x)]))
        if calls.failures:
            await roster.ask(conns, lambda conn: conn.delete([dealt[0].name]))
        _require_all(calls.failures.items())
    return secret.volume_id


def _require_all(failures: Iterable[tuple[Connection, Exception]]) -> None:
    if rows := [(conn, str(error)) for conn, error in failures]:
        raise Error(f"a new volume needs every backend{table(rows)}\nMend those and try again.")
