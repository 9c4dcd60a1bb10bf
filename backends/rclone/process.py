"""Find rclone, and run it as a server that only this process can reach."""

import os
import re
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import trio

from keylessfs.backends.base import BackendError, Traffic, Transient
from keylessfs.backends.child import Child, running
from keylessfs.backends.rclone.address import Address
from keylessfs.backends.rclone.client import Client
from keylessfs.backends.rclone.providers import DEFAULTS
from keylessfs.backends.rclone.refusals import explain

_OLDEST = (1, 66)  # the first with config/paths
_INSTALL = "install a current one from rclone.org"
_SECONDS_TO_START = 120
_LONGEST_SOCKET_FOLDER = 64
# Variables meant for the user's own copies and syncs. Here they would skip a write, hide a share,
# keep a deleted one, open a port, or send the log elsewhere.
_UNWANTED = re.compile(
    r"LISTEN_\w+|NOTIFY_SOCKET|RCLONE_(RC|RC_\w+|METRICS_\w+|DRY_RUN|INTERACTIVE|IMMUTABLE|UPDATE"
    r"|IGNORE_\w+|SIZE_ONLY|NO_CHECK_DEST|(BACKUP_DIR|SUFFIX|COMPARE_DEST|COPY_DEST|NAME_TRANSFORM)"
    r"|(METADATA_)?(INCLUDE|EXCLUDE|FILTER|FILES_FROM)\w*|HASH_FILTER|DELETE_EXCLUDED"
    r"|(MIN|MAX)_(AGE|SIZE|DEPTH|DELETE\w*|TRANSFER|DURATION)"
    r"|LOG_\w+|SYSLOG\w*|USE_JSON_LOG|PROGRESS|VERBOSE|QUIET|DUMP\w*)"
)


def environment() -> dict[str, str]:
    """To be taken before a mount leaves the directory that it was started in."""
    kept = {key: value for key, value in os.environ.items() if not _UNWANTED.fullmatch(key)}
    if config := kept.get("RCLONE_CONFIG"):
        kept["RCLONE_CONFIG"] = os.path.abspath(config)
    return DEFAULTS | kept


@asynccontextmanager
async def serving(
    address: Address, variables: Mapping[str, str], traffic: Traffic
) -> AsyncIterator[tuple[Client, Child]]:
    program = await _find(variables)
    said: deque[str] = deque(maxlen=1)
    # Whoever reaches the socket has every remote. Its folder is open to this user alone, and is
    # removed as soon as rclone listens, so that a killed daemon leaves nothing behind either.
    short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_SOCKET_FOLDER
    with tempfile.TemporaryDirectory(prefix="keylessfs-", dir=None if short else "/tmp") as folder:
        socket = f"{folder}/rclone"
        command = [
            *(program, "rcd", f"--rc-addr=unix://{socket}", "--rc-no-auth", "--rc-serve"),
            *("--ask-password=false", "--buffer-size=0", "--multi-thread-streams=0"),
            # rclone would hide a provider's outage for minutes, while the others could serve.
            "--low-level-retries=3",
            "--fs-cache-expire-duration=24h",
        ]
        async with running(command, variables, said.append) as rclone:
            asking = "RCLONE_PASSWORD_COMMAND" in variables
            traffic.prompts += asking
            try:
                with trio.move_on_after(_SECONDS_TO_START):
                    while rclone.status is None and not os.path.exists(socket):
                        await trio.sleep(0.01)
            finally:
                traffic.prompts -= asking
            if not os.path.exists(socket):
                await rclone.last_words()
                if (rclone.status or 0) < 0:
                    raise Transient("rclone was killed as it started")
                raise explain("".join(said) or "it did not start", address)
            client = Client(socket, address, traffic)
            shutil.rmtree(folder)
            yield client, rclone


async def _find(variables: Mapping[str, str]) -> str:
    """The first that is new enough: the one on PATH, or the one installed beside keylessfs."""
    folders = (variables.get("PATH"), os.path.dirname(sys.executable))
    found = (shutil.which("rclone", path=folder) for folder in folders)
    problem = BackendError(f"rclone is not installed; {_INSTALL}")
    for program in dict.fromkeys(os.path.abspath(each) for each in found if each):
        with tempfile.TemporaryFile() as output:
            command = [program, "version", "--config="]
            async with running(command, variables, len, stdio=output.fileno()) as asked:
                await asked.wait()
            if (asked.status or 0) < 0:
                raise Transient("rclone was killed as it started")
            version = re.match(rb"rclone v(\d+)\.(\d+)", os.pread(output.fileno(), 64, 0))
        if version and (int(version[1]), int(version[2])) >= _OLDEST:
            return program
        has = f"is {version[0].decode()}" if version else "does not tell its version"
        needed = ".".join(map(str, _OLDEST))
        problem = BackendError(f"{program} {has}, and {needed} or later is needed; {_INSTALL}")
    raise problem
