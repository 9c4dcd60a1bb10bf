"""The errors that every layer shares."""


class Error(Exception):
    """Something went wrong. The message names the cause and, where there is one, the fix."""


class UsageError(Error):
    """The request itself is wrong, and nothing was changed."""
