"""Tell a directory that is really a view of remote storage, with a cache or a delay in between."""

import os
import re
from contextlib import suppress
from pathlib import Path

from keylessfs.backends import mounts

# By the filesystem's type: what users call it, and the URL that reaches the same storage.
_CACHING_MOUNTS = {
    "fuse.sshfs": ("sshfs", "an sftp://"),
    "fuse.rclone": ("`rclone mount`", "an rclone:"),
    "fuse.gvfsd-fuse": ("a desktop's network mount", "an sftp:// or rclone:"),
    "fuse.kio-fuse": ("a desktop's network mount", "an sftp:// or rclone:"),
    "fuse.s3fs": ("s3fs", "an s3://"),
    "fuse.geesefs": ("GeeseFS", "an s3://"),
    "fuse.gcsfuse": ("gcsfuse", "an rclone:"),
    "fuse.google-drive-ocamlfuse": ("google-drive-ocamlfuse", "an rclone:"),
    "fuse.onedriver": ("onedriver", "an rclone:"),
}
# What each client keeps at the top of a folder that it syncs.
_SYNC_MARKERS = {
    "Syncthing": r"\.stfolder",
    "Dropbox": r"\.dropbox\.cache",
    "Nextcloud or ownCloud": r"\._?sync_[0-9a-f]+\.db|\.(next|own)cloudsync\.log",
    "Google Drive": r"\.tmp\.drive(down|up)load",
}


def cautions(root: str) -> list[str]:
    """This blocks, for as long as the directory's filesystem does."""
    real = Path(os.path.realpath(root))
    mount = mounts.holding(real)
    if mount and mount.kind in _CACHING_MOUNTS:
        name, scheme = _CACHING_MOUNTS[mount.kind]
        return [
            f"it lies on {name}, which caches listings and may hold writes back. So two machines "
            "could write at once, and a crash could lose shares that were acknowledged; "
            f"use {scheme} URL for it"
        ]
    if synced := _synced(real):
        return [
            f"{synced}. Shares reach other machines late, so two could write at once, and a "
            "deletion on any of them reaches this copy too; write from one machine only, or use "
            "an rclone: or sftp:// URL"
        ]
    return []


def keeps_deleted(root: str) -> list[str]:
    synced = _synced(Path(os.path.realpath(root)))
    return [f"{synced}; empty that service's trash and old versions"] if synced else []


def _synced(real: Path) -> str | None:
    for folder in (real, *real.parents):
        with suppress(OSError):  # absent, or not ours to list: nothing can be told from it
            names = [name for name in os.listdir(folder) if name.startswith(".")]
            for client, marker in _SYNC_MARKERS.items():
                if any(re.fullmatch(marker, name) for name in names):
                    return f"it lies in {folder}, which {client} syncs"
    return None
