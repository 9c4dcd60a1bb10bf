"""From a config file to a `Config`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from keylessfs.backends.base import Location
from keylessfs.config import keys, locations, source, syntax
from keylessfs.config.model import MAX_BACKENDS, Config, ConfigError, MountConfig, SnapshotsConfig
from keylessfs.errors import UsageError

_TABLES = ("volume", "backend", "mount", "snapshots")


def load(path: str | os.PathLike[str], *, new: bool = False) -> Config:
    """Read and check a config. No backend is touched, since any of them may hang.

    If it is `new`, and its backends are yet to be made, a path that looks remote is refused.
    """
    file = Path(os.path.expanduser(path)).absolute()
    return interpret(source.read(file).text, file, new=new)


def parse_options(pairs: Iterable[str]) -> dict[str, str]:
    """A scheme's options from `KEY=VALUE` arguments, in the form that a config gives them."""
    table: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals or table.setdefault(keys.fold(key), value) != value:
            raise UsageError("write each option once, as KEY=VALUE: --option privacy=2")
    try:
        return _take_options(keys.check(table, keys.OPTIONS))
    except ConfigError as error:
        raise UsageError(f"--option: {error}") from None


def interpret(text: str, path: Path, *, new: bool = False) -> Config:
    document = syntax.parse(text, str(path))
    # The real file's folder, so that a config means the same through any link to it.
    base = path.resolve().parent
    with _blame(text, path, ""):
        tables = _tables(document)
    with _blame(text, path, "volume"):
        volume = keys.check(tables.get("volume", {}), keys.volume(base))
    with _blame(text, path, "mount"):
        mount = MountConfig(**keys.check(tables.get("mount", {}), keys.MOUNT))
    with _blame(text, path, "snapshots"):
        rules = keys.check(tables.get("snapshots", {}), keys.SNAPSHOTS)
    every = rules.pop("every", None)
    keep = {key.removeprefix("keep_"): count for key, count in rules.items() if count}
    volume["snapshots"] = SnapshotsConfig(every, keep)
    backends: list[Location] = []
    for index, table in enumerate(tables["backend"]):
        with _blame(text, path, "backend", index):
            backends.append(locations.from_table(table, base, new=new))
            _refuse_repeat(backends[-1], backends[:-1])
    options = _take_options(volume)
    return Config(path, _name_all(backends), options=options, mount=mount, **volume)


def _take_options(volume: dict[str, Any]) -> dict[str, str]:
    return {key: str(volume.pop(key)).lower() for key in keys.OPTIONS if key in volume}


def _tables(document: dict[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {"backend": []}
    for written, value in document.items():
        key = keys.fold(written)
        if key not in _TABLES:
            raise keys.BadKey(key, keys.unknown(key, _TABLES))
        if key == "backend":
            if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
                raise keys.BadKey(key, "write [[backend]], with two brackets, above each url")
            tables[key] += value
        elif not isinstance(value, dict) or key in tables:
            raise keys.BadKey(key, f"write [{key}] once, on a line of its own above its keys")
        else:
            tables[key] = value
    count = len(tables["backend"])
    if not count:
        raise ConfigError('no backend is listed; add [[backend]] and url = "/a/path" for each')
    if count > MAX_BACKENDS:
        raise ConfigError(f"{count} backends are listed; a volume has at most {MAX_BACKENDS}")
    return tables


def _refuse_repeat(backend: Location, earlier: list[Location]) -> None:
    for other in earlier:
        if locations.place(other) == locations.place(backend):
            raise keys.BadKey("url", f"{backend.url} is listed twice; remove one")
        if backend.name and backend.name.casefold() == other.name.casefold():
            raise keys.BadKey("name", f"two backends are called {backend.name!r}; rename one")


def _name_all(backends: list[Location]) -> tuple[Location, ...]:
    # In order of URL, so that reordering the file gives no backend another's name.
    for index in sorted(range(len(backends)), key=lambda i: locations.place(backends[i])):
        backends[index] = locations.named(backends[index], [other.name for other in backends])
    return tuple(backends)


@contextmanager
def _blame(text: str, path: Path, table: str, index: int = 0) -> Iterator[None]:
    """Add the file and the line to an error about this table."""
    try:
        yield
    except ConfigError as error:
        key = error.key if isinstance(error, keys.BadKey) else None
        if line := syntax.line_of(text, table, index, key):
            raise ConfigError(f"{path}, line {line}: {error}") from None
        where = f", backend {index + 1}" if table == "backend" else ""
        raise ConfigError(f"{path}{where}: {error}") from None
