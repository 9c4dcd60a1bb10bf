"""Give a failure that rclone reports its name. rclone passes on only the provider's words."""

import re

from keylessfs.backends.base import BackendError, Denied, Full, Missing, Transient, Unreachable
from keylessfs.backends.rclone.address import Address

_MISSING = re.compile(
    r"(object|directory) not found$|is a directory not a file$|not a regular file$"
)
# Google also calls its rate limits quotas, so these are looked for first.
_THROTTLED = re.compile(
    r"rate ?limit|too.?many.?(requests|write)|\b429\b|slow ?down|throttl|activitylimit|per minute"
)
_FULL = re.compile(
    r"quota|insufficient.?(storage|space)|no space left|not enough (free )?space|\b507\b"
    r"|storage.?(limit|cap|full)|cap exceeded|disk.?full"
)
_DENIED = re.compile(
    r"\b40[13]\b|unauthori[sz]ed|forbidden|invalid_grant|token expired|empty token|denied"
    r"|unable to authenticate"
)
_UNREACHABLE = re.compile(
    r"connection refused|no route to host|network is unreachable|no such host"
)
_PASSING = re.compile(
    r"\b(50[0234]|423|408)\b|timeout|timed out|deadline|connection (reset|lost)|broken pipe|\beof\b"
    r"|temporar|try again|corrupted on transfer|closed|locked"
)
_TAG = re.compile(r"\b[a-z]+(?:_[a-z]+)+\b")
_NAME_TAKEN = re.compile(r"already exists|file exists|name.?collision|\b412\b")


class NameTaken(BackendError):
    """The provider won't rename a file over another."""


def explain(text: str, address: Address) -> BackendError:
    remote, url = address.remote, address.url
    cause = _without_details(text.replace(address.path, "") if len(address.path) > 3 else text)
    words = cause.lower()
    if "didn't find section in config file" in text:
        return BackendError(f"rclone has no remote called {remote}; add it with `rclone config`")
    if "decrypt configuration" in text:
        return BackendError(
            "rclone's config is encrypted; set RCLONE_PASSWORD_COMMAND or RCLONE_CONFIG_PASS"
        )
    if _MISSING.search(text):
        return Missing(f"{url}: no such object or folder")
    if _THROTTLED.search(words):
        return Transient(f"{url}: the provider limits the rate of requests; set RCLONE_TPSLIMIT")
    if "downloadquota" in words:
        return BackendError(f"{url}: the provider's limit on downloads is reached; try later")
    if _FULL.search(words):
        return Full(f"{url}: no space left at the provider; make room, and empty its trash")
    if unreachable := _UNREACHABLE.search(words):
        # Not worth a retry: the other backends can serve while this one is away.
        return Unreachable(f"{url}: cannot reach the provider: {unreachable[0]}")
    if _DENIED.search(words):
        return Denied(
            f"{url}: access denied; check the login with `rclone config`, or renew it with "
            f"`rclone config reconnect {remote}:`"
        )
    kind: type[BackendError] = NameTaken if _NAME_TAKEN.search(words) else BackendError
    if _PASSING.search(words):
        kind = Transient
    shown = re.sub(r"[\w+/=.~-]{24,}", "...", cause)[-160:]
    return kind(f"{url}: rclone failed ({shown}); try `rclone lsd {remote}:`")


def _without_details(text: str) -> str:
    """An address may hold a credential, and a port or a path may look like a status."""
    plain = re.sub(r'\w+://[^\s"]+|\b\d+(\.\d+){3}(:\d+)?', "...", text)
    # Dropbox's errors look like paths, as in path/insufficient_space/. No object's name has a _.
    plain = re.sub(r"\S*/\S*", lambda x: " ".join(_TAG.findall(x[0])) or "...", plain)
    return re.sub(r"[^ -~]+", " ", plain).strip()
