"""Which nodes of the file tree to fetch along with one that is needed.

A parent says exactly where its children lie, so no file data comes with them.
"""

from collections import OrderedDict
from collections.abc import Sequence

_GROUP = 16
_LONG_SCAN = 32
_LONG_WINDOW = 128
_MOST_REMEMBERED = 256


class NodeReadahead:
    def __init__(self) -> None:
        self._recent: OrderedDict[bytes, None] = OrderedDict()
        self._asked: set[bytes] = set()

    def along_with(self, pointer: bytes, siblings: Sequence[bytes]) -> Sequence[bytes]:
        """Nothing for a lone lookup. A listing or a scan is known by the neighbours it has read."""
        at, recent = siblings.index(pointer), self._recent
        first = at // _GROUP * _GROUP
        neighbours = sum(x in recent for x in siblings[max(first - 2, 0) : first + _GROUP])
        recent[pointer] = None
        if len(recent) > _MOST_REMEMBERED:
            recent.popitem(last=False)
        if neighbours < 2:
            return ()
        if at >= _LONG_SCAN and all(x in recent for x in siblings[at - _LONG_SCAN : at]):
            return self._far_ahead(siblings[at : at + _LONG_WINDOW])
        if at and siblings[at - 1] in recent:
            return siblings[at : first + 2 * _GROUP]
        return siblings[first : first + _GROUP]

    def _far_ahead(self, window: Sequence[bytes]) -> Sequence[bytes]:
        """Half a window at a time, so that a walk of the whole tree takes few, large requests."""
        if self._asked.issuperset(window[: _LONG_WINDOW // 2]):
            return ()
        self._asked = set(window)
        return window
