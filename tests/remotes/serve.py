"""The demo's SFTP and WebDAV servers, which run until this is ended.

It leaves in the given folder a `[[backend]]` table for three, four and five, then rclone's config.
"""

import json
import signal
import sys
from pathlib import Path

from tests.remotes.servers import Ssh, WebDav


def serve(folder):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with (
        Ssh(folder / "three.server") as ssh,
        WebDav(folder / "four.server") as four,
        WebDav(folder / "five.server") as five,
    ):
        tables = {
            "three": f'url = "sftp://three/vault"\nssh_command = {json.dumps(ssh.command())}',
            "four": 'url = "rclone:four:vault"',
            "five": 'url = "rclone:five:vault"',
        }
        for name, table in tables.items():
            (folder / f"{name}.table").write_text(f"[[backend]]\n{table}\n")
        draft = folder / "rclone.draft"
        draft.write_text(four.remote("four") + five.remote("five"))
        draft.rename(folder / "rclone.conf")
        signal.pause()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
