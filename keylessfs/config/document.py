"""A valid config as tomlkit holds it, with changes that leave each comment beside its subject."""

from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import AoT, Item, Table

from keylessfs.config.keys import fold

Value = str | int | float | bool | None
"""None stands for a key that is absent."""


class Document:
    def __init__(self, text: str) -> None:
        self._root: Any = tomlkit.parse(text if text.endswith("\n") else text + "\n")

    def text(self) -> str:
        return tomlkit.dumps(self._root)

    def update_table(self, name: str, values: Mapping[str, Value]) -> None:
        written = _spelling(self._root, name)
        if written in self._root:
            _update(self._root[written], values)
        elif any(value is not None for value in values.values()):
            self._root[name] = _update(tomlkit.table(), values)

    def add_backend(self, values: Mapping[str, Value]) -> None:
        backends = self._root.get(_spelling(self._root, "backend"))
        if backends is None:
            self._root["backend"] = [_update(tomlkit.table(), values)]
        elif isinstance(backends, AoT):
            table = _update(tomlkit.table(), values)
            tail = _detach_tail(backends[-1])
            table.trivia.indent = "\n"
            backends.append(_attach_tail(table, tail))
        else:
            backends.append(_update(tomlkit.inline_table(), values))

    def update_backend(self, index: int, values: Mapping[str, Value]) -> None:
        backends, position = self._entry(index)
        _update(backends[position], values)

    def name_backend(self, index: int, name: str) -> None:
        """Give a name to a backend that has none of its own."""
        backends, position = self._entry(index)
        if _spelling(backends[position], "name") not in backends[position]:
            _update(backends[position], {"name": name})

    def remove_backend(self, index: int) -> None:
        backends, position = self._entry(index)
        tail = _detach_tail(backends[position])
        del backends[position]
        if position and tail:
            _attach_tail(backends[position - 1], tail)
        elif tail and backends:
            comments = "".join(item.as_string() for item in tail).lstrip("\n")
            backends[0].trivia.indent = comments + backends[0].trivia.indent

    def _entry(self, index: int) -> tuple[Any, int]:
        # [[backend]] and [[Backend]] are two lists to TOML, and one to the reader.
        lists = [value for key, value in self._root.items() if fold(key) == "backend"]
        return [(entries, i) for entries in lists for i in range(len(entries))][index]


def _spelling(table: Any, key: str) -> str:
    return next((str(written) for written in table if fold(written) == key), key)


def _update(table: Any, values: Mapping[str, Value]) -> Any:
    tail = _detach_tail(table)
    for key, value in values.items():
        written = _spelling(table, key)
        if value is None:
            table.pop(written, None)
        elif table.get(written) != value:
            table[written] = value
    return _attach_tail(table, tail)


def _detach_tail(table: Any) -> list[Item]:
    """tomlkit counts the comments above a header as the end of the table before it."""
    tail: list[Item] = []
    while isinstance(table, Table) and table.value.body and table.value.body[-1][0] is None:
        if not table.value.body[-1][1].as_string():
            break
        tail.insert(0, table.value.body.pop()[1])
    return tail


def _attach_tail(table: Any, tail: list[Item]) -> Any:
    for item in tail:
        table.value.body.append((None, item))
    return table
