"""Say which changes a mount holds and can't store, with no file name for a log to keep."""

import shlex
from datetime import UTC, datetime


def _words(since: int) -> str:
    return f"{datetime.fromtimestamp(since // 10**9, UTC):%Y-%m-%d %H:%M:%S} UTC"


def held(since: int, mountpoint: str) -> str:
    command = shlex.join(["find", mountpoint, "-newerct", _words(since)])
    return f"Changes since {_words(since)} are only in memory: `{command}` lists them."


def of_lost_turn(since: int) -> str:
    return (
        f"Changes since {_words(since)} are only in memory, and wait to be copied to /lost+found. "
        "The mount does not show them, and does not read its config again."
    )


def lost(since: int) -> str:
    return f"Changes since {_words(since)} were not stored, and are lost."
