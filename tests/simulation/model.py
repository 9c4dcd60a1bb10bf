"""What the volume must hold: every moment it has stood at, and which may still come back."""

import stat
from dataclasses import dataclass, field
from typing import NamedTuple

from keylessfs.fs.records import ROOT

LOST_AND_FOUND = b"lost+found"


class Violation(AssertionError):
    """A promise was broken."""


def require(condition, broken):
    if not condition:
        raise Violation(broken)


class Content(NamedTuple):
    data: bytes | None
    """None for a directory."""
    xattrs: frozenset = frozenset()


class State(NamedTuple):
    names: dict
    """(directory, name) to inode number."""
    inodes: dict

    def copy(self):
        """Without the files that are only open."""
        return State(dict(self.names), {x: self.inodes[x] for x in (ROOT, *self.names.values())})


class Moment(NamedTuple):
    key: tuple
    """(writer, count). Whatever a later writer acknowledges outranks all of an earlier one's."""
    state: State


@dataclass
class Kept:
    """A snapshot: the states that it may have caught, and whether it exists, if that is known."""

    states: list
    exists: bool | None = None


@dataclass
class Model:
    moments: list = field(
        default_factory=lambda: [Moment((0, 0), State({}, {ROOT: Content(None)}))]
    )
    floor: tuple = (0, 0)
    """The last moment that was acknowledged."""
    snapshots: dict = field(default_factory=dict)
    contents: set = field(default_factory=set)
    """(inode, data) of every file there ever was, with a name or only open."""
    timelines: list = field(default_factory=list)

    def match(self, state, floor, who):
        keys = sorted(moment.key for moment in self.moments if moment.state == state)
        require(keys, f"{who} sees the volume as it never stood")
        require(keys[-1] >= floor, f"{who} sees moment {keys[-1]}, but {floor} was acknowledged")
        return [key for key in keys if key >= floor]

    def take_over(self, state, floor):
        keys = self.match(state, floor, "a new writer")
        if self.timelines:
            self.timelines[-1].inherited = keys[-1]
        self.timelines.append(Timeline(self, len(self.timelines) + 1, state, keys[0]))
        return self.timelines[-1]


class Timeline:
    """One writer's changes. Each is noted as its call returns, before any other task runs."""

    def __init__(self, model, number, state, key):
        self.model = model
        self.number = number
        self.live = state.copy()
        self.moments = [Moment(key, state)]
        self.inherited = None
        """The newest moment that the next writer can have started from."""

    def note(self):
        moment = Moment((self.number, len(self.moments)), self.live.copy())
        self.moments.append(moment)
        self.model.moments.append(moment)
        self.model.contents.update((x, content.data) for x, content in self.live.inodes.items())

    def acknowledge(self, moment):
        if self.inherited is not None:
            require(
                moment.key <= self.inherited,
                f"moment {moment.key} was acknowledged after another writer went on without it",
            )
        self.model.floor = max(self.model.floor, moment.key)


async def read_all(fs, number):
    file = await fs.open(number)
    try:
        return bytes(await fs.read(file, 0, 1 << 30))
    finally:
        fs.close(file)


async def scan(fs, state=None, *, rescued=False):
    """All that a filesystem shows. If that fails, `state` has what was read until then.

    What repair has `rescued` from forks is no part of any moment, so it is left out unless asked.
    """
    state = state or State({}, {})
    waiting = [ROOT]
    while waiting:
        number = waiting.pop()
        if number in state.inodes:
            continue
        data = None
        if stat.S_ISDIR((await fs.stat(number)).mode):
            for name, child in [entry async for entry in fs.entries(number)]:
                if rescued or (number, name) != (ROOT, LOST_AND_FOUND):
                    state.names[number, name] = child
                    waiting.append(child)
        else:
            data = await read_all(fs, number)
        xattrs = [(x, await fs.get_xattr(number, x)) for x in await fs.list_xattrs(number)]
        state.inodes[number] = Content(data, frozenset(xattrs))
    return state
