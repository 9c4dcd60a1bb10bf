"""The demo's S3 server: `FOLDER BUCKET...` runs one, and `FOLDER --empty BUCKET` empties a bucket.

It leaves in FOLDER a `[[backend]]` table for each bucket, and then the variables that clients need.
"""

import signal
import sys
from pathlib import Path

import trio

from keylessfs import config
from keylessfs.backends import connect
from keylessfs.store.records import FOLDERS
from tests.s3.server import ENVIRONMENT, Server


async def empty(table):
    backend = connect(config.load(table).backends[0])
    for folder in FOLDERS:
        await backend.delete([name async for page in backend.list(folder) for name in page])


def serve(folder, buckets):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with Server(folder / "server", buckets) as server:
        for bucket in buckets:
            (folder / f"{bucket}.table").write_text(server.config(bucket))
        draft = folder / "environment.draft"
        draft.write_text("".join(f"export {key}={value}\n" for key, value in ENVIRONMENT.items()))
        draft.rename(folder / "environment")
        signal.pause()


if __name__ == "__main__":
    place, *rest = sys.argv[1:]
    if rest[0] == "--empty":
        trio.run(empty, Path(place, f"{rest[1]}.table"))
    else:
        serve(Path(place), rest)
