"""Write a config, or change one and keep all else that its author wrote.

Every change can be made twice with the same result, and is read back before it is saved.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from urllib.parse import quote

from keylessfs.backends.base import Location
from keylessfs.config import keys, locations, reader, source, syntax
from keylessfs.config.document import Document, Value
from keylessfs.config.model import Config, MountConfig

_HEADING = "# A keylessfs volume. This file holds no secret: any list of enough backends will do.\n"


def write_new(config: Config) -> None:
    """Create the file. Any other file of that name is an error, and stays as it is."""
    document = Document(_HEADING)
    files = {"key_file": config.key_file, "public_key_file": config.public_key_file}
    volume: dict[str, Value] = {
        "id": config.id,
        "threshold": config.threshold,
        "scheme": config.scheme,
        **config.options,
        "allow_weak": config.allow_weak or None,
        **{key: str(file.absolute()) for key, file in files.items() if file},
    }
    document.update_table("volume", _typed(volume))
    for backend in config.backends:
        document.add_backend(_settings(backend))
    document.update_table("mount", _unlike(asdict(config.mount), asdict(MountConfig())))
    new = source.Source(document.text())
    reader.interpret(new.text, config.path)
    if not (config.path.is_file() and source.read(config.path) == new):
        source.create(config.path, new)


def update_volume(path: Path, values: Mapping[str, str | int | bool | None]) -> None:
    """Set keys of `[volume]`. None removes one."""
    with _editing(path) as (document, _):
        document.update_table("volume", _typed(values))


def add_backend(path: Path, location: Location) -> None:
    with _editing(path) as (document, listed):
        if _index(listed, location) is None:
            document.add_backend(_settings(location))


def remove_backend(path: Path, location: Location) -> None:
    with _editing(path) as (document, listed):
        if (index := _index(listed, location)) is not None:
            document.remove_backend(index)


def replace_backend(path: Path, old: Location, new: Location) -> None:
    """Leave `new` listed, where `old` was if it was there, and `old` not."""
    with _editing(path) as (document, listed):
        before, after = _index(listed, old), _index(listed, new)
        if before is None:
            if after is None:
                document.add_backend(_settings(new))
        elif after not in (None, before):
            document.remove_backend(before)
        elif listed[before] != new:
            document.update_backend(before, _settings(new))


@contextmanager
def _editing(path: Path) -> Iterator[tuple[Document, tuple[Location, ...]]]:
    original = source.read(path)
    listed = reader.interpret(original.text, path).backends
    document = Document(syntax.mend(original.text))
    untouched = document.text()
    yield document, listed
    if document.text() == untouched:
        return
    # A default name must not pass to another backend: "remove vault", run again, would take it.
    for index, backend in enumerate(reader.interpret(document.text(), path).backends):
        known = _index(listed, backend)
        if known is not None and listed[known].name != backend.name:
            document.name_backend(index, listed[known].name)
    reader.interpret(document.text(), path)
    source.overwrite(path, replace(original, text=document.text()))


def _index(listed: tuple[Location, ...], location: Location) -> int | None:
    places = [locations.place(backend) for backend in listed]
    wanted = locations.place(location)
    return places.index(wanted) if wanted in places else None


def _settings(location: Location) -> dict[str, Value]:
    url = location.url
    if url.startswith("/") and (not url.isprintable() or url != url.strip()):
        url = "file://" + quote(os.fsencode(url))
    return {"name": None} | _unlike(asdict(location), asdict(Location("", ""))) | {"url": url}


def _unlike(values: Mapping[str, Value], defaults: Mapping[str, Value]) -> dict[str, Value]:
    return {key: None if value == defaults[key] else value for key, value in values.items()}


def _typed(values: Mapping[str, Value]) -> dict[str, Value]:
    """A scheme's options travel as text, but read better as numbers and booleans."""
    options = {key: values[key] for key in keys.OPTIONS if values.get(key) is not None}
    return {**values, **keys.check(options, keys.OPTIONS)}
