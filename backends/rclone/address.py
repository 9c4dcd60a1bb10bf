"""The parts of an `rclone:` URL."""

import re
from dataclasses import dataclass

# rclone's own rule for names. It leaves out `:type:` and `name,option=value:`, with which a URL
# could set an option, and some options name a command to run.
REMOTE_NAME = r"[\w.+@]+(?:[ -]+[\w.+@]+)*-*"


@dataclass(frozen=True, slots=True)
class Address:
    remote: str
    path: str
    """With a leading slash only if it was given one, which matters to some kinds of remote."""

    @property
    def root(self) -> str:
        """As rclone takes it."""
        return f"{self.remote}:{self.path}"

    @property
    def url(self) -> str:
        return f"rclone:{self.root}"


def parse(url: str) -> Address:
    """A `ValueError` says what is wrong, and repeats nothing of the URL."""
    match = re.fullmatch(rf"({REMOTE_NAME}):(.*)", url.partition(":")[2])
    if not match:
        raise ValueError(
            "names no remote; write rclone:remote:path, with a name from `rclone listremotes`, "
            "and keep its options in rclone's config"
        )
    parts = [part for part in match[2].split("/") if part not in ("", ".")]
    # rclone's server finds the end of a remote at the first closing bracket.
    if ".." in parts or "]" in match[2] or not match[2].isprintable():
        raise ValueError("has .. or ] or an unprintable character in its path; remove it")
    return Address(match[1], "/" * match[2].startswith("/") + "/".join(parts))
