"""Backend URLs: their normal form, their default names, and finding one in a config."""

import difflib
import itertools
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from keylessfs.backends.base import Location
from keylessfs.backends.locations import kind
from keylessfs.backends.rclone import address as rclone_address
from keylessfs.backends.sftp import address as sftp_address
from keylessfs.config import keys, values
from keylessfs.config.model import Config, ConfigError

_S3_ONLY = (
    "endpoint",
    "region",
    "profile",
    "access_key_env",
    "secret_key_env",
    "ca_file",
    "instance_metadata",
    "addressing",
)
_ONLY_FOR = {
    "mountpoint": ("directory", "a directory"),
    "ssh_command": ("sftp", "an sftp:// backend"),
    **dict.fromkeys(_S3_ONLY, ("s3", "an s3:// backend")),
}
_FORMS = "use a path, s3://bucket/prefix, sftp://host/path or rclone:remote:path"


class NotListed(ConfigError):
    """No backend has that name or URL."""


def locate(url: str, base: Path, taken: Collection[str] = ()) -> Location:
    """The backend that a URL from the command line means. A relative path starts at `base`."""
    try:
        location = from_table({"url": url}, base.absolute(), new=True)
    except ConfigError as error:
        raise ConfigError(f"bad backend: {error}") from None
    if location.name.casefold() in {name.casefold() for name in taken}:
        raise ConfigError(f"another backend is called {location.name!r}; choose another name")
    return named(location, taken)


def find(config: Config, name_or_url: str) -> Location:
    """The backend with this name, or else this URL."""
    wanted = name_or_url.strip()
    for backend in config.backends:
        if backend.name.casefold() == wanted.casefold():
            return backend
    for base in (Path.cwd(), config.path.resolve().parent):
        sought = locate(wanted, base)
        found = [
            backend
            for backend in config.backends
            if backend.url == sought.url and sought.endpoint in (None, backend.endpoint)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            choice = ", ".join(backend.name for backend in found)
            raise ConfigError(f"several backends have that URL; name one of them: {choice}")
    close = difflib.get_close_matches(wanted, [backend.name for backend in config.backends], n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    listing = "".join(f"\n  {backend.name}  {backend.url}" for backend in config.backends)
    raise NotListed(f"{config.path} has no backend {wanted!r}.{hint} It has:{listing}")


def place(location: Location) -> tuple[str, str]:
    """Equal for two entries that surely mean one place. A profile can bring its own endpoint."""
    return location.url, location.endpoint or location.profile or ""


def named(location: Location, taken: Collection[str]) -> Location:
    """With a name from the URL's last part, unless it has one."""
    if location.name:
        return location
    stem = re.sub(r"[^\w.-]+", "-", _last_part(location)).strip("-.")[:24] or "backend"
    used = {name.casefold() for name in taken}
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return replace(location, name=next(name for name in names if name.casefold() not in used))


def _last_part(location: Location) -> str:
    """Paths on servers tend to be alike, so those backends are called after the server."""
    if kind(location) == "sftp":
        return sftp_address.parse(location.url).host
    if kind(location) == "rclone":
        return rclone_address.parse(location.url).remote
    return location.url.rpartition("/")[2]


def from_table(table: Mapping[str, object], base: Path, *, new: bool = False) -> Location:
    """One `[[backend]]`. Its name is empty unless one is given. If `new`, it may yet be made."""
    known = keys.backend(base)
    settings = keys.check(table, known)
    if "url" not in settings:
        raise ConfigError('this backend has no url; add one, such as url = "/media/usb"')
    try:
        written = settings["url"]
        settings["url"], query = _split(written, base)
        if new and settings["url"].startswith("/"):
            _refuse_bare_remote(written, base)
    except ConfigError as error:
        raise keys.BadKey("url", f"url {error}") from None
    for key, value in keys.check(query, known).items():
        if settings.setdefault(key, value) != value:
            raise keys.BadKey(key, f"{key} is also given in the url; keep one")
    for key, (owner, called) in _ONLY_FOR.items():
        if settings.get(key) and kind(Location(settings["url"], "")) != owner:
            raise keys.BadKey(key, f"{key} is only for {called}; remove it, or mend the url")
    if ("access_key_env" in settings) != ("secret_key_env" in settings):
        raise ConfigError("access_key_env and secret_key_env go together; add the other")
    if "profile" in settings and "access_key_env" in settings:
        raise keys.BadKey("profile", "profile and access_key_env both give credentials; keep one")
    return Location(**{"name": "", **settings})


def _split(url: str, base: Path) -> tuple[str, dict[str, str]]:
    """The URL in normal form, and the settings in its query."""
    if re.match(r"rclone:|sftp://", url, re.I):
        address, _, query = url.partition("?")
        parse = sftp_address.parse if url[0] in "sS" else rclone_address.parse
        try:
            return parse(address).url, _query(query)
        except ValueError as problem:
            raise ConfigError(str(problem)) from None
    match = re.fullmatch(r"([a-z][a-z0-9+]*)://([^?]*)\??(.*)", url, re.I) or re.fullmatch(
        r"(file):(/[^?]*)\??(.*)", url, re.I
    )
    if not match:
        if re.match(r"s3:|s3//|sftp:/|sftp//|[\w.-]+@[\w.-]+:", url, re.I):
            raise ConfigError(f"looks remote, but is no URL; {_FORMS}, or start the path with ./")
        return str(values.path(url, base)), {}
    scheme, rest = match[1].lower(), match[2]
    if scheme == "s3":
        return _bucket(rest), _query(match[3])
    if scheme == "file":
        return _file(rest), _query(match[3])
    hint = ", with the server as its endpoint" if scheme in ("http", "https") else ""
    if scheme in ("ssh", "scp"):
        hint = "; for a server with ssh, write sftp://"
    raise ConfigError(f"has the unknown scheme {scheme}://; {_FORMS}{hint}")


def _refuse_bare_remote(written: str, base: Path) -> None:
    """`box:vault` is a valid path, but far more often rclone's or scp's way to name a remote."""
    remote = re.match(rf"(?!file:)({rclone_address.REMOTE_NAME}):[^/]*", written, re.I)
    if remote and not os.path.lexists(base / remote[0]):
        raise ConfigError(
            f"looks like a remote; write rclone:{written} for a remote of rclone, "
            f"sftp://host/path for a server with ssh, or ./{written} for a folder of that name"
        )


def _bucket(rest: str) -> str:
    bucket, *prefix = [part for part in rest.split("/") if part] or [""]
    if "@" in bucket or (":" in bucket and "@" in rest):
        raise ConfigError(f"holds a secret; {values.SECRET_ADVICE}")
    if rest.startswith("/") or not re.fullmatch(r"[A-Za-z0-9._-]+", bucket):
        raise ConfigError("names no bucket; write s3://bucket/prefix, and the server as endpoint")
    if {".", ".."} & set(prefix):
        raise ConfigError("has . or .. in its prefix, which stores read differently; remove it")
    return "/".join([f"s3://{bucket}", *prefix])


def _file(rest: str) -> str:
    host, slash, tail = rest.partition("/")
    path = unquote(slash + tail, errors="surrogateescape")
    if host == "~":
        return str(values.path(host + path, Path("/")))
    if host.lower() not in ("", "localhost") or not path or "\0" in path:
        raise ConfigError("is no path on this machine; write three slashes, as in file:///srv/a")
    return values.normal_path(path)


def _query(query: str) -> dict[str, str]:
    settings: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        key, equals, value = pair.partition("=")
        if not equals or key in settings:
            raise ConfigError("has a bad query; write ?key=value&key=value, with each key once")
        settings[key] = unquote(value)
    return settings
