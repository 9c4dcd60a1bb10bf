"""What can go wrong between an object and its backends."""

from keylessfs.errors import Error


class Damaged(Error):
    """Stored bytes are not what they should be."""


class Unreadable(Error):
    """Too few good shares of an object are within reach."""


class Unavailable(Error):
    """Too few backends answer."""


class NoRoom(Unavailable):
    """Too many backends are full."""


class TooNew(Error):
    """The volume needs a later version of this program."""
