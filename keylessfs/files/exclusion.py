"""Which paths a copy leaves out, by the patterns of gitignore."""

import os
import re
from collections.abc import Iterable, Sequence

from pathspec import GitIgnoreSpec

from keylessfs.errors import UsageError

_ALL_INSIDE = re.compile(r"/\*\*$")


def _one_line(text: str) -> str:
    """The library's expressions stop at a newline, which a name may hold. None holds a NUL."""
    return text.replace("\n", "\0")


class Exclusion:
    def __init__(self, patterns: Iterable[str]) -> None:
        # To git, `a/**` is what is in `a`. The library takes in `a` too, and so defeats `!a/b`.
        lines = [_ALL_INSIDE.sub("/**/*", _one_line(each)) for each in patterns]
        try:
            self._spec = GitIgnoreSpec.from_lines(lines)
        except (ValueError, re.error) as error:
            raise UsageError(f"{error}. Patterns are written as in a .gitignore file.") from None

    def __call__(self, route: Sequence[bytes], name: bytes, is_folder: bool) -> bool:
        """`route` leads from the directory that is copied to the one that holds `name`."""
        path = os.fsdecode(b"/".join((*route, name))) + "/" * is_folder
        return self._spec.match_file(_one_line(path))
