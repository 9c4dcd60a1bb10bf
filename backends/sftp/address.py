"""The parts of an `sftp://` URL."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

_FORM = "write sftp://user@host:port/absolute/path, or sftp://host/~/path under the home directory"
# ssh puts the user and the host into ProxyCommand and Match lines, which a shell then reads.
_AUTHORITY = re.compile(
    r"(?:(?P<user>\w[\w.@+-]*)@)?"
    r"(?:(?P<host>\w[\w.-]*)|\[(?P<ipv6>[0-9a-fA-F:.]*:[0-9a-fA-F:.]*)\])"
    r"(?::(?P<port>[0-9]{1,5}))?",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Address:
    user: str | None
    host: str
    port: int | None
    parts: tuple[str, ...]
    """Of the path. The first is `~` for one that starts at the home directory."""

    @property
    def in_home(self) -> bool:
        return self.parts[0] == "~"

    @property
    def root(self) -> str:
        """The path as the server takes it."""
        return "/".join([".", *self.parts[1:]] if self.in_home else ["", *self.parts])

    @property
    def url(self) -> str:
        user = f"{self.user}@" if self.user else ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = f":{self.port}" if self.port else ""
        path = re.sub(r"[%?]|\s$", _escape, "/".join(self.parts))
        return f"sftp://{user}{host}{port}/{path}"


def parse(url: str) -> Address:
    """A `ValueError` says what is wrong, and repeats nothing of the URL."""
    authority, _, path = url.partition("://")[2].partition("/")
    if ":" in authority.rpartition("@")[0]:
        raise ValueError("holds a password; remove it, and log in with an ssh key")
    match = _AUTHORITY.fullmatch(authority.replace("%40", "@"))
    if not match or not 0 < int(match["port"] or 22) < 65536:
        raise ValueError(f"has a bad user, host or port; {_FORM}")
    parts = tuple(part for part in unquote(path).split("/") if part not in ("", "."))
    if not parts:
        raise ValueError(f"names no directory; {_FORM}")
    if ".." in parts or "\ufffd" in unquote(path) or not "".join(parts).isprintable():
        raise ValueError("has .. or an unprintable character in its path; remove it")
    port = int(match["port"]) if match["port"] else None
    return Address(match["user"], match["host"] or match["ipv6"].lower(), port, parts)


def _escape(match: re.Match[str]) -> str:
    return f"%{ord(match[0]):02X}"
