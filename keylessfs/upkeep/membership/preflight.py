"""Checks on backends and schemes before a volume is put on them."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from keylessfs import backends, schemes
from keylessfs.backends import BackendError, Location
from keylessfs.errors import Error, UsageError
from keylessfs.schemes.base import Scheme
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.fanout import Fanout
from keylessfs.tasks import tasks


def choose_scheme(
    name: str,
    shares: int,
    threshold: int | None,
    options: Mapping[str, str],
    key: bytes | None,
    *,
    allow_weak: bool,
) -> Scheme:
    scheme = schemes.create(name, shares, threshold, options, key)
    if scheme.traits.weak and not allow_weak:
        raise UsageError(
            f"{name} with threshold {scheme.threshold} of {shares} is weak. "
            f"{scheme.traits.secrecy}\nChoose another setting, or accept that with --allow-weak."
        )
    return scheme


def check_apart(locations: Sequence[Location], new: Sequence[Location]) -> None:
    for one, other in combinations(locations, 2):
        if (one in new or other in new) and backends.overlap(one, other):
            raise UsageError(
                f"{one.url} and {other.url} are one place, or one lies inside the other. "
                "Each backend needs a place of its own."
            )


def check_key_apart(key_file: Path | None, locations: Sequence[Location]) -> None:
    for location in locations if key_file else ():
        if backends.overlap(location, Location(name="", url=str(key_file))):
            raise UsageError(
                f"{key_file} lies in backend {location.name}, which could read the key, and "
                "would take the whole volume with it if it were lost. Keep it elsewhere."
            )


def cautions(scheme: Scheme) -> list[str]:
    fragile = scheme.threshold == scheme.shares
    return ["this volume survives the loss of no backend"] if fragile else []


def noting_mount_point(location: Location) -> Location:
    if backends.is_remote(location) or not backends.is_mount_point(location.url):
        return location
    return replace(location, mountpoint=True)


@contextmanager
def leaving_no_directory(locations: Sequence[Location]) -> Iterator[None]:
    """After an error, remove the directories that were made for these backends, if still empty."""
    roots = [Path(each.url) for each in locations if not backends.is_remote(each)]
    absent = {path for root in roots for path in (root, *root.parents) if not os.path.lexists(path)}
    try:
        yield
    except Error:
        for path in sorted(absent, reverse=True):
            with suppress(OSError):  # never made, or in use by now: the first error is the news
                path.rmdir()
        raise


async def prove(
    conns: Sequence[Connection], threshold: int, others: Sequence[Connection] = ()
) -> list[str]:
    """Create the directories, and show that each backend works. Gives warnings."""
    accounts: dict[str | None, list[str]] = defaultdict(list)

    async def examine(conn: Connection) -> list[str]:
        backend = conn.backend
        if conn in conns:
            await backends.establish(backend)
            await backends.prove(backend)
        accounts[await conn.call(backend.account)].append(conn.name)
        try:
            cautions = await conn.call(backend.cautions) if conn in conns else ()
        except BackendError as error:
            cautions = [f"its settings could not be checked: {error}"]
        return [f"{conn.name}: {caution}" for caution in cautions]

    async with tasks() as nursery:
        calls = Fanout(nursery, examine)
        rest = (conn for conn in others if conn.usable and conn not in conns)
        await calls.gather([*conns, *rest], lambda: False)
    if rows := [(conn, str(calls.failures[conn])) for conn in conns if conn in calls.failures]:
        raise Error(f"not every backend can be used{table(rows)}\nMend that, and try again.")
    await _require_separate_storage([conn.backend for conn in conns])
    warnings = [text for conn in conns for text in calls.answers[conn]]
    return warnings + [
        _shared_credentials(account, names)
        for account, names in accounts.items()
        if account is not None and len(names) >= threshold
    ]


async def _require_separate_storage(new: Sequence[backends.Backend]) -> None:
    """An ssh alias or an rclone remote can lead anywhere, so only a trial tells them apart."""
    opaque = any(backends.kind(each.location) in ("sftp", "rclone") for each in new)
    if opaque and len(new) > 1 and (twins := await backends.same_storage(new)):
        one, other = (each.location.url for each in twins)
        raise UsageError(
            f"{one} and {other} lead to one place. Each backend needs a place of its own."
        )


def _shared_credentials(account: str, names: Sequence[str]) -> str:
    what, fix = "one set of credentials", "Give each backend its own."
    if account.startswith("ssh key "):
        what, fix = f"the {account}", "Give it a passphrase, or give each server a key of its own."
    elif account.startswith("rclone config "):
        what, fix = f"the {account}", "Encrypt it with `rclone config`, or use fewer such backends."
    return f"{what} reaches {', '.join(sorted(names))}: whoever has it can read the volume. {fix}"
