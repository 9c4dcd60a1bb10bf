"""File data that the filesystem has accepted, and has not put into packs and the tree yet."""


class WriteBuffer:
    """This one is always empty. No method of any may wait, block or fail."""

    @property
    def held(self) -> int:
        """In bytes."""
        return 0

    def holds(self, number: int, start: int, end: int) -> bool:
        """Whether the tree lacks extents for some of this range of a file."""
        return False

    def flush_file(self, number: int) -> None:
        """Enter the data of one file."""

    def flush(self, *, checkpoint: bool = False) -> None:
        """Enter all data, and for a checkpoint also what need not be in every commit."""
