"""Say which changes a mount holds and can't store, with no file name for a log to keep."""

import shlex
from datetime import UTC, datetime

from keylessfs.volume.write.writer import Writer


def _since(writer: Writer) -> str:
    return f"{datetime.fromtimestamp(writer.saved_until // 10**9, UTC):%Y-%m-%d %H:%M:%S} UTC"


def held(writer: Writer, mountpoint: str) -> str:
    command = shlex.join(["find", mountpoint, "-newerct", _since(writer)])
    return f"Changes since {_since(writer)} are only in memory: `{command}` lists them."


def lost(writer: Writer) -> str:
    return f"Changes since {_since(writer)} were not stored, and are lost."
