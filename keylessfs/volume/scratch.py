"""Tables of numbers that may outgrow memory. Nothing else may go in: the client keeps no secret."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from keylessfs.errors import Error


def no_scratch_space(cause: object) -> Error:
    return Error(
        f"a volume of this size needs a temporary file, and that failed: {cause}. "
        "Set TMPDIR to a folder that has room, and run this again."
    )


@contextmanager
def scratch_tables(memory: int, schema: str) -> Iterator[sqlite3.Connection]:
    """SQLite opens a file, which has no name, only once the tables exceed `memory` bytes."""
    try:
        with closing(sqlite3.connect("", isolation_level=None)) as tables:
            settings = f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -{memory >> 10};"
            tables.executescript(f"{settings} {schema}; BEGIN")
            yield tables
    except sqlite3.OperationalError as error:
        raise no_scratch_space(error) from error
