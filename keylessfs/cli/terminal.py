"""Words for people: safe names, sizes, tables, colour and progress bars."""

import json
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import click

from keylessfs.cli.wrapping import wrap
from keylessfs.columns import columns
from keylessfs.errors import Error

# Control codes, line breaks, changes of writing direction, and bytes that are not text.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_PREFIX = "keylessfs:"

JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
NO_WAIT = click.option(
    "--no-wait", is_flag=True, help="Return at the write quorum, and say which backends are behind."
)


def printable(text: str) -> str:
    """Any name, such that it can't move the cursor or pass for two lines."""
    if text.isprintable():
        return text
    return "".join(
        "".join(f"\\x{byte:02x}" for byte in _bytes(each)) if _CONTROL.match(each) else each
        for each in text
    )


def _bytes(character: str) -> bytes:
    stands_for_a_byte = "\udc80" <= character <= "\udcff"
    return character.encode(errors="surrogateescape" if stands_for_a_byte else "surrogatepass")


def _lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _echo(text: str, *, err: bool = False) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    click.echo(text, err=err, color=False if os.environ.get("NO_COLOR") else None)


def _fitted(text: str, stream: TextIO) -> str:
    """A terminal would break a long line in the middle of a word."""
    try:
        width = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError):
        return text  # it is no terminal
    return wrap(text, width) if width else text


def say(text: str, colour: str | None = None) -> None:
    text = _fitted(_lines(text), sys.stdout)
    _echo(click.style(text, fg=colour) if colour else text)


def say_name(line: str, colour: str | None = None) -> None:
    """For a line with a file's name, which is never wrapped."""
    _echo(click.style(printable(line), fg=colour) if colour else printable(line))


def sentence(note: str) -> str:
    return note[:1].upper() + note[1:]


def say_json(record: object) -> None:
    import msgspec

    click.echo(json.dumps(msgspec.to_builtins(record), indent=2))


def say_table(rows: Sequence[Sequence[object]], indent: str = "  ") -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    for line in columns(cells):
        say(indent + line)


def warn(notes: Sequence[str]) -> None:
    for note in notes:
        logging.getLogger("keylessfs").warning("%s", note)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:.1f} PiB"


def more_backends(count: int) -> str:
    return f"{count} more backend{'' if count == 1 else 's'}"


class Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        colour = {logging.WARNING: "yellow", logging.ERROR: "red"}.get(record.levelno)
        try:
            text = _fitted(f"{_PREFIX} {_lines(record.getMessage())}", sys.stderr)
            _echo(click.style(_PREFIX, fg=colour) + text.removeprefix(_PREFIX), err=True)
        except OSError:
            self.handleError(record)  # a closed terminal must not end a mount


@contextmanager
def troubles_told_once() -> Iterator[Callable[[], None]]:
    """Hold back the backends' warnings, since an error would list them again.

    They are shown at the end, or when what this yields is called.
    """
    logger = logging.getLogger("keylessfs.store.connection")
    held: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    def release(told: str = "") -> None:
        logger.removeFilter(hold)
        while held:
            record = held.pop(0)
            if record.getMessage().partition(": ")[2] not in told:
                logger.handle(record)

    logger.addFilter(hold)
    try:
        yield release
    except Error as error:
        release(str(error))
        raise
    finally:
        release()


@contextmanager
def progress_bar(unit: str = "") -> Iterator[Callable[..., None]]:
    """One bar a stage on a terminal, and nothing anywhere else. A stage may name its own unit."""
    bars: dict[str, Any] = {}

    def close() -> None:
        while bars:
            bars.popitem()[1].close()

    def show(stage: str, done: int, total: int, unit: str = unit) -> None:
        from tqdm import tqdm

        if stage not in bars:
            close()
            bars[stage] = tqdm(
                desc=stage,
                initial=done,
                leave=False,
                unit=unit,
                unit_scale=bool(unit),
                miniters=0,  # so that a transfer which has stopped shows it
                smoothing=0.05,
            )
        bars[stage].total = max(total, done) if total else None
        bars[stage].update(done - bars[stage].n)

    try:
        yield show if sys.stderr.isatty() else lambda *_, **__: None
    finally:
        close()
