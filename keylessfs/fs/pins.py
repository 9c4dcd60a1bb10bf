"""How many references to each inode are out."""

from array import array

_PAGE = 64
_NONE = array("Q", [0]) * _PAGE


class Pins:
    """The kernel may hold millions of inodes. Their numbers are dense, so the counts are paged."""

    def __init__(self) -> None:
        self._pages: dict[int, array[int]] = {}

    def __contains__(self, number: int) -> bool:
        return self._pages.get(number // _PAGE, _NONE)[number % _PAGE] > 0

    def add(self, number: int) -> None:
        page = self._pages.get(number // _PAGE)
        if page is None:
            page = self._pages[number // _PAGE] = _NONE[:]
        page[number % _PAGE] += 1

    def drop(self, number: int, count: int) -> bool:
        """Whether that was the last."""
        page = self._pages.get(number // _PAGE)
        if page is None:
            return True
        left = page[number % _PAGE] = max(0, page[number % _PAGE] - count)
        if page == _NONE:
            del self._pages[number // _PAGE]
        return not left

    def clear(self) -> None:
        self._pages.clear()
