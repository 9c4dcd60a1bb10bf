"""What rclone's providers do differently from a disk, and what can be done about each."""

import ipaddress
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from keylessfs.backends.base import BackendError, Transient, Unreachable
from keylessfs.backends.rclone.address import REMOTE_NAME, Address
from keylessfs.backends.rclone.client import Client

_HARD_DELETE = ("b2", "drime", "jottacloud", "mega", "quatrix", "sugarsync", "yandex")
# Shares in a trash fill the quota, and stay readable after `refresh` has retired them.
_NO_TRASH = {
    **{kind: (f"RCLONE_{kind.upper()}_HARD_DELETE", "true") for kind in _HARD_DELETE},
    **{kind: (f"RCLONE_{kind.upper()}_USE_TRASH", "false") for kind in ("drive", "pikpak")},
}
DEFAULTS = dict(_NO_TRASH.values()) | {"RCLONE_PROTONDRIVE_ENABLE_CACHING": "false"}
"""Variables for rclone, unless the user has set them."""

_ALWAYS_TRASH = {"box", "dropbox", "iclouddrive", "koofr", "mailru", "pcloud", "protondrive"}
_ALWAYS_TRASH |= {"seafile", "nextcloud", "owncloud", "infinitescale", "sharepoint"}
_MAY_BE_VERSIONED = {"s3", "google cloud storage", "gcs", "azureblob", "oracleobjectstorage"}
VERSIONS_UNKNOWN = (
    "rclone can't tell whether the bucket keeps old versions of deleted shares; "
    "if it does, add a lifecycle rule that expires them"
)
_NO_FSYNC = {"local": "a plain path", "sftp": "sftp://", "ftp": "sftp://", "smb": "sftp://"}
_MOST_LAYERS = 16


@dataclass(frozen=True, slots=True)
class Provider:
    atomic_uploads: bool
    """Whether an upload shows under its name only once it is whole."""
    may_be_a_disk: bool
    duplicate_names: bool
    """Whether deleting a file can uncover another of its name: a twin, or an older version."""
    has_folders: bool
    has_quota: bool
    config_file: str | None
    cautions: tuple[str, ...]
    keeps_deleted: tuple[str, ...]
    is_s3: bool
    """Whether rclone can be asked if the bucket is versioned."""


async def identify(client: Client, address: Address, variables: Mapping[str, str]) -> Provider:
    layers = await _layers(client, address, variables)
    kinds = {layer.get("type", "") for layer in layers}
    if "cache" in kinds:
        raise BackendError(
            f"{address.url} goes through rclone's cache, whose old listings would let two "
            "machines write at once; name the remote that it wraps"
        )
    if layers[0].get("type") == "local" and not address.path.startswith("/"):
        raise BackendError(f"{address.url} is a relative path on this machine; use a plain path")
    features = (await client.call("operations/fsinfo", fs=address.root))["Features"]
    partial = bool(features.get("PartialUploads"))
    # rclone takes WebDAV's uploads for atomic, but that is up to the server. And when one fails,
    # rclone deletes whatever has that name.
    atomic = not partial and not kinds & {"webdav", "union", "combine"}
    cautions = [text for layer in layers for text in _cautions(layer)]
    if not atomic and not features.get("Move"):
        cautions.append("uploads are not atomic here; run `keylessfs fsck --repair` after a crash")
    is_s3 = layers[-1].get("type") == "s3" and kinds <= {"s3", "alias"}
    kept = [text for layer in layers for text in _trash(layer, variables)]
    if kinds & _MAY_BE_VERSIONED and not is_s3:
        kept.append(VERSIONS_UNKNOWN)
    paths = await client.call("config/paths")
    return Provider(
        atomic_uploads=atomic or not features.get("Move"),
        may_be_a_disk=partial,
        duplicate_names=bool(features.get("DuplicateFiles")) or "b2" in kinds,
        has_folders=bool(features.get("CanHaveEmptyDirectories")),
        has_quota=bool(features.get("About")),
        config_file=paths.get("config") or None,
        cautions=tuple(dict.fromkeys(cautions)),
        keeps_deleted=tuple(dict.fromkeys(kept)),
        is_s3=is_s3,
    )


async def versions_kept(client: Client, address: Address) -> list[str]:
    """Of an S3 bucket. It is asked each time, since its owner may switch versioning on."""
    try:
        answer = await client.call("backend/command", command="versioning", fs=address.root)
    except (Transient, Unreachable):
        raise
    except BackendError:
        return [VERSIONS_UNKNOWN]
    if answer["result"] == "Unversioned":
        return []
    return [
        "the bucket is or was versioned, so deleted shares stay readable; "
        f"run `rclone backend cleanup-hidden {shlex.quote(address.root)}`, or use an s3:// URL"
    ]


async def _layers(
    client: Client, address: Address, variables: Mapping[str, str]
) -> list[dict[str, str]]:
    """The settings of the remote, and of those that it wraps, as `crypt` and `alias` do."""
    layers: list[dict[str, str]] = []
    names = [address.remote]
    while names and len(layers) < _MOST_LAYERS:
        name = names.pop()
        prefix = f"RCLONE_CONFIG_{name.upper()}_"
        layer = await client.call("config/get", name=name)
        layer |= {k[len(prefix) :].lower(): v for k, v in variables.items() if k.startswith(prefix)}
        layers.append(layer)
        for target in (layer.get("remote", ""), *layer.get("upstreams", "").split()):
            if inner := re.match(rf"(?:[^=:/]*=)?({REMOTE_NAME})[:,]", target):
                names.append(inner[1])
            elif inline := re.match(r":(\w+)", target):
                layers.append({"type": inline[1]})
            elif target.startswith("/"):
                layers.append({"type": "local"})
    return layers


def _trash(layer: Mapping[str, str], variables: Mapping[str, str]) -> Iterator[str]:
    kind = layer.get("type", "")
    variable, wanted = _NO_TRASH.get(kind, ("", ""))
    # Personal OneDrive accounts refuse to delete for good, so that is left to the user.
    hard = variables.get("RCLONE_ONEDRIVE_HARD_DELETE", layer.get("hard_delete"))
    if (
        {kind, layer.get("vendor")} & _ALWAYS_TRASH
        or (kind == "onedrive" and hard != "true")
        or variables.get(variable, wanted).lower() != wanted
    ):
        yield (
            "the provider keeps deleted shares in a trash, where they stay readable and may fill "
            "the quota; empty it after `gc`, `refresh` and `replace`"
        )


def _cautions(layer: Mapping[str, str]) -> Iterator[str]:
    kind = layer.get("type", "")
    if kind in _NO_FSYNC:
        yield (
            "rclone does not flush what it writes here, so a power cut can lose shares that were "
            f"acknowledged; {_NO_FSYNC[kind]} is safer"
        )
    if kind == "mega":
        yield (
            "rclone lists MEGA from a copy in memory, which learns late of another machine's "
            "writes; write from one machine only"
        )
    if _is_exposed(layer.get("url") or layer.get("endpoint") or ""):
        yield "the remote has no TLS, so anyone on the way can read its shares; use https"


def _is_exposed(url: str) -> bool:
    if not url.startswith("http://"):
        return False
    host = urlsplit(url).hostname or ""
    try:
        return not ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host != "localhost"
