"""What goes wrong in decoding."""

from keylessfs.errors import Error


class DecodeError(Error):
    """The shares are too few, or are not those of one payload under this key."""
