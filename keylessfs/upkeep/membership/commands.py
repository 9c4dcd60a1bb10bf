"""replace and reshape as a user asks for them: by URL, with the config kept in step."""

import dataclasses
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from keylessfs import config as configs
from keylessfs import schemes
from keylessfs.backends import Location, connect
from keylessfs.config import Config
from keylessfs.errors import Error, UsageError
from keylessfs.progress import Progress
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.membership import DEPARTED
from keylessfs.store.records import SALT_SIZE
from keylessfs.store.secret import derive
from keylessfs.upkeep.membership import initialization, preflight, replace, reshape, unproven
from keylessfs.upkeep.membership.reservation import reserved
from keylessfs.volume.volume import Volume


def _link(volume: Volume, location: Location) -> Connection | None:
    """Not by URL alone: buckets of one name at two providers have the same."""
    conns, place = volume.roster.conns, configs.place(location)
    return next((conn for conn in conns if configs.place(conn.backend.location) == place), None)


def _listed(volume: Volume, location: Location) -> Connection:
    conn = _link(volume, location)
    if conn is None:
        raise Error(
            f"the running mount does not know {location.url}. Mount again with this config first."
        )
    return conn


def _new_location(config: Config, url: str, base: Path, others: Sequence[Location]) -> Location:
    """A backend that an interrupted run has listed already keeps its entry."""
    wanted = configs.locate(url, base)
    known = next((each for each in (*config.backends, *others) if each.url == wanted.url), None)
    if (
        known
        and (wanted.endpoint or wanted.profile)
        and configs.place(known) != configs.place(wanted)
    ):
        raise UsageError(
            f"{known.name} is at {known.url} too, and the volume tells its backends apart by URL. "
            "Choose another bucket or prefix."
        )
    taken = [each.name for each in (*config.backends, *others)]
    return known or preflight.noting_mount_point(configs.locate(url, base, taken))


@asynccontextmanager
async def _vetted(
    volume: Volume, conns: list[Connection], threshold: int, member: int | None = None
) -> AsyncIterator[list[str]]:
    """Gives warnings. No other volume takes these places before the block ends."""
    async with AsyncExitStack() as stack:
        with preflight.leaving_no_directory([conn.backend.location for conn in conns]):
            warnings = await preflight.prove(conns, threshold, volume.roster.conns)
            state, volume_id = volume.settings.notes, volume.store.secret.volume_id
            await stack.enter_async_context(reserved(conns, state, volume_id))
            for conn in conns:
                await unproven.require_unused(volume, conn, member)
        yield warnings


async def replace_backend(
    volume: Volume, config: Config, which: str, url: str, base: Path, progress: Progress
) -> list[str]:
    """Gives notes. The caller then retires the old backend, which needs a writer."""
    async with volume.maintenance.exclusive():
        # The command that had the guard before may have changed the config.
        return await _replace(volume, configs.load(config.path), which, url, base, progress)


async def _replace(
    volume: Volume, config: Config, which: str, url: str, base: Path, progress: Progress
) -> list[str]:
    new = _new_location(config, url, base, [])
    old = (configs.find_even_removed if new in config.backends else configs.find)(config, which)
    if old not in config.backends:
        return []  # an earlier run got this far
    if new in config.backends and (new != old or _listed(volume, old).usable):
        raise UsageError(
            f"{new.url} is listed already. Choose a new place, or to mend a backend where it "
            "is, run `keylessfs fsck --repair`."
        )
    preflight.check_apart([*(x for x in config.backends if x != new), new], [new])
    preflight.check_key_apart(config.key_file, [new])
    conn = Connection(connect(new))

    def switch() -> None:
        if new != old:
            configs.remember_removed(config.path, old)
            configs.replace_backend(config.path, old, new)

    try:
        leaving = _listed(volume, old)
        member = await unproven.to_be_replaced(volume, leaving, conn)
        had_departed = leaving.doubt == DEPARTED
        async with _vetted(volume, [conn], volume.codec.threshold, member) as notes:
            lost = await replace.replace(volume, leaving, conn, switch, progress)
    finally:
        if conn not in volume.roster.conns:
            conn.backend.close()
    if new != old and not replace.is_disowned(leaving):
        notes.append(
            f"if {old.url} turns up again, erase it: a machine with the old config could take "
            "it for one of the volume's backends"
        )
    if new == old and had_departed:
        notes.append("if the place that was to succeed it turns up again, erase it")
    if lost:
        notes.append(f"{lost} objects were past repair. `keylessfs fsck` names the files.")
    return notes


@dataclasses.dataclass(frozen=True)
class ReshapeOptions:
    add: tuple[str, ...]
    remove: list[str]
    threshold: int | None
    scheme: str | None
    options: dict[str, str]
    allow_weak: bool
    key_files: dict[str, str] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        chosen = self.threshold or self.scheme or self.options or self.key_files
        return bool(self.add or self.remove or chosen)


def _keys(volume: Volume, config: Config, requested: ReshapeOptions) -> UserKeys:
    """The key from a file, if the volume has one or is to get one."""
    present = reshape.keys_in_use(volume)
    key = initialization.key_for(config) if requested.key_files else present.key
    if not present.key:
        # The same in every run, since an interrupted one may have written the public key.
        salt = derive("key salt", volume.store.secret.volume_id)[:SALT_SIZE]
        return initialization.new_keys(key, salt)
    if key != present.key:
        raise UsageError(
            "a volume has one key file at a time. Reshape to a scheme without one first."
        )
    return present


def _scheme(
    volume: Volume, config: Config, requested: ReshapeOptions, shares: int
) -> tuple[Scheme, UserKeys]:
    """What is not wished for stays as it is, as far as the scheme lets it."""
    now = volume.codec
    name = requested.scheme or now.layout.scheme
    same = name == now.layout.scheme
    # Options that merely follow from the old threshold must follow the new one.
    plain = _defaults(now.layout.scheme, now.shares, now.threshold)
    kept = {k: v for k, v in now.layout.options if plain.get(k) != v} if same else {}
    keys = _keys(volume, config, requested)
    # A weak setting that the volume already has was accepted once.
    weak = requested.allow_weak or config.allow_weak or not requested

    def choose(threshold: int | None) -> tuple[Scheme, UserKeys]:
        options = kept | dict(requested.options)
        plain = preflight.choose_scheme(name, shares, threshold, options, None, allow_weak=weak)
        if keys.key is None:
            return plain, UserKeys()
        try:
            return schemes.create(name, shares, threshold, options, keys.master), keys
        except UsageError:
            # In a reshape that drops the key, the newest layout is already the one without it.
            if (same and now.layout.key_check) or requested.key_files:
                raise
            return plain, UserKeys()  # the new scheme takes no key

    try:
        return choose(requested.threshold or now.threshold)
    except UsageError:
        if requested.threshold:
            raise
        if same and now.threshold > shares:
            raise UsageError(
                f"that leaves {shares} backends, and the threshold is {now.threshold}. "
                "Add others with --add, or lower it with --threshold."
            ) from None
        return choose(None)


def _defaults(name: str, shares: int, threshold: int) -> Mapping[str, str]:
    try:
        return preflight.choose_scheme(name, shares, threshold, {}, None, allow_weak=True).options
    except UsageError:
        return {}  # its options are what make it possible at all


async def reshape_volume(
    volume: Volume, config: Config, requested: ReshapeOptions, base: Path, progress: Progress
) -> list[str]:
    async with volume.maintenance.exclusive():
        # The command that had the guard before may have changed the config.
        return await _reshape(volume, configs.load(config.path), requested, base, progress)


async def _reshape(
    volume: Volume, config: Config, requested: ReshapeOptions, base: Path, progress: Progress
) -> list[str]:
    roster = volume.roster
    layout = volume.codec.layout
    is_stated = config.threshold in (None, layout.threshold) and config.scheme in (
        None,
        layout.scheme,
    )
    if not requested and is_stated and not reshape.has_loose_ends(volume):
        raise UsageError(
            "say what is to change: --add, --remove, --threshold, --scheme or --option"
        )
    files = {key: Path(path) for key, path in requested.key_files.items()}
    config = dataclasses.replace(
        config,
        key_file=files.get("key_file", config.key_file),
        public_key_file=files.get("public_key_file", config.public_key_file),
    )
    await roster.revive()
    named = [configs.find_even_removed(config, which) for which in requested.remove]
    removed = [location for location in named if location in config.backends]
    leaving = list(dict.fromkeys(_listed(volume, location) for location in removed))
    added: list[Location] = []
    for url in requested.add:
        if (location := _new_location(config, url, base, added)) in added:
            raise UsageError(f"{location.url} is added twice")
        added.append(location)
    if both := set(added) & set(removed):
        raise UsageError(f"{both.pop().url} is both added and removed")
    for location in config.backends:
        conn = _link(volume, location)
        if conn and conn not in leaving and reshape.is_on_its_way_out(volume, conn):
            if location not in added:
                removed, leaving = [*removed, location], [*leaving, conn]
            elif conn.url in volume.shape.places.values():
                raise UsageError(
                    f"{location.name} is being removed by a reshape that is unfinished. Finish "
                    "that with `keylessfs reshape`, and add it again afterwards."
                )
    preflight.check_apart([*(x for x in config.backends if x not in added), *added], added)
    staying = reshape.staying_members(volume, leaving)
    _require_only(volume, leaving, staying)
    joining = [_link(volume, each) or Connection(connect(each)) for each in added]
    newcomers = [conn for conn in joining if conn.member not in staying]
    scheme, keys = _scheme(volume, config, requested, len(staying) + len(newcomers))
    preflight.check_key_apart(config.key_file, [*config.backends, *added] if files else added)
    async with _vetted(volume, newcomers, scheme.threshold) as notes:
        if files:
            notes += initialization.save_keys(config, scheme, keys.key)
            configs.update_volume(config.path, requested.key_files)
            volume.store.user = keys
        for conn in newcomers:
            # Listed first: from the next commit on, the volume can't be opened without them.
            configs.add_backend(config.path, conn.backend.location)
            if conn not in roster.conns:
                roster.add(conn)
        notes += await reshape.reshape(volume, scheme, keys, newcomers, leaving, progress)
    values: dict[str, str | int | bool | None] = dict.fromkeys(config.options)
    values |= {"threshold": scheme.threshold, "scheme": scheme.name, **scheme.options}
    if config.key_file and not keys.key:
        values |= {"key_file": None, "public_key_file": None}
        notes.append(f"the volume no longer uses {config.key_file}: its backends alone open it")
    elif config.public_key_file and not initialization.has_public_key(config, scheme):
        notes.append(
            f"{config.public_key_file} no longer fits the volume, so machines that have only that "
            "can't put files. For a new one, reshape to `safe` with --option public_key_file=NEW."
        )
    if not (requested or is_stated):
        notes.append(
            "the config stated another threshold or scheme, and now states the volume's. To "
            "change the volume, give --threshold or --scheme."
        )
    # Left in the config, it would let the next weak setting pass unasked.
    configs.update_volume(config.path, values | {"allow_weak": scheme.traits.weak or None})
    for location in removed:
        configs.remember_removed(config.path, location)
        configs.remove_backend(config.path, location)
    return notes + preflight.cautions(scheme)


def _require_only(volume: Volume, leaving: Sequence[Connection], staying: Sequence[int]) -> None:
    """The volume knows its members by URL, which two buckets may share."""
    holders = volume.roster.holders
    for member in volume.shape.codings[-1].layout.members:
        if member not in staying and (conn := holders.get(member)) and conn not in leaving:
            raise UsageError(
                f"{conn.name} would leave too, since the volume knows it by the same URL. "
                f"First `keylessfs replace` {conn.name} with another bucket or prefix."
            )
