"""How many bytes a process has written to its TCP connections that the peers have yet to get."""

import os
from contextlib import suppress


def unacknowledged(pid: int) -> int:
    """0 where /proc does not tell. This blocks for some milliseconds."""
    sockets, total = set(), 0
    with suppress(OSError):  # the process has ended
        for descriptor in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):  # closed meanwhile
                sockets.add(os.readlink(f"/proc/{pid}/fd/{descriptor}"))
    for table in ("tcp", "tcp6"):
        with suppress(OSError), open(f"/proc/{pid}/net/{table}") as rows:
            for fields in map(str.split, rows):
                if f"socket:[{fields[9]}]" in sockets:
                    total += int(fields[4].partition(":")[0], 16)
    return total
