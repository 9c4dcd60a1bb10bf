"""Which keys each table takes, and how a table is checked against them."""

import difflib
import re
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from keylessfs.config import values
from keylessfs.config.model import ConfigError
from keylessfs.config.values import Converter

OPTIONS: dict[str, Converter] = {
    "privacy": values.whole,
    "code": values.code,
    "segments": values.whole,
    "cipher": values.boolean,
    "split": values.whole,
    "length": values.whole,
    "errors": values.whole,
    "noise": values.noise,
}
MOUNT: dict[str, Converter] = {
    "cache_size": values.size,
    "disk_cache": values.size_or_none,
    "commit_interval": values.seconds,
    "compression": values.boolean,
    "deduplication": values.boolean,
    "write_quorum": values.backend_count,
    "patience": values.patience,
    "upload_limit": values.rate,
    "download_limit": values.rate,
    "poll_interval": values.seconds,
    "shared": values.boolean,
}
SNAPSHOTS: dict[str, Converter] = {
    "every": values.interval,
    **{
        f"keep_{x}": values.whole
        for x in ("last", "hourly", "daily", "weekly", "monthly", "yearly")
    },
}
_SECRET = re.compile(r"secret|passw|passphrase|token|credential|access_?key|^key$|private_key$")
_SYNONYMS = {"path": "url", "dir": "url", "directory": "url", "bucket": "url", "m": "threshold"}


class BadKey(ConfigError):
    """One key of a table is at fault, so the reader can name its line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def volume(base: Path) -> dict[str, Converter]:
    return {
        "id": values.volume_id,
        "threshold": values.backend_count,
        "scheme": values.word,
        "allow_weak": values.boolean,
        "key_file": partial(values.path, base=base),
        "public_key_file": partial(values.path, base=base),
        **OPTIONS,
    }


def backend(base: Path) -> dict[str, Converter]:
    return {
        "url": values.text,
        "name": values.name,
        "mountpoint": values.boolean,
        "timeout": values.seconds,
        "read_last": values.boolean,
        "endpoint": values.endpoint,
        "region": values.text,
        "profile": values.text,
        "access_key_env": values.variable,
        "secret_key_env": values.variable,
        "ca_file": lambda value: str(values.path(value, base)),
        "instance_metadata": values.boolean,
        "ssh_command": partial(values.command, base=base),
        "addressing": values.addressing,
    }


def fold(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.strip().lower())


def check(table: Mapping[str, object], known: Mapping[str, Converter]) -> dict[str, Any]:
    """The table with its keys and values in normal form."""
    checked: dict[str, Any] = {}
    for written, value in table.items():
        key = fold(written)
        if key not in known:
            raise BadKey(key, unknown(key, known))
        if key in checked:
            raise BadKey(key, f"{key} is given twice; keep one")
        try:
            checked[key] = known[key](value)
        except ConfigError as error:
            raise BadKey(key, f"{key} {error}") from None
    return checked


def unknown(key: str, known: Collection[str]) -> str:
    """What to tell someone who wrote `key` where only `known` are allowed."""
    tables = {"[volume]": volume(Path()), "[[backend]]": backend(Path()), "[mount]": MOUNT}
    tables["[snapshots]"] = SNAPSHOTS
    for header, keys in tables.items():
        if key in keys:
            return f"{key} belongs under {header} in the config; move it there"
    if _SECRET.search(key) and not key.endswith("env"):
        return f"this looks like a secret; {values.SECRET_ADVICE}"
    # A key pasted on a line of its own reads as a name when it ends in "=".
    shown = f" {key!r}" if len(key) < 24 else ""
    close = difflib.get_close_matches(_SYNONYMS.get(key, key), known, n=1)
    fix = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
    return f"unknown key{shown}; {fix}"
