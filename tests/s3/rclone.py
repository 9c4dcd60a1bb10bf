"""A second real S3 server on loopback: `rclone serve s3`, over a folder."""

from tests.s3.server import ACCESS_KEY, SECRET_KEY, Server, program


class RcloneServer(Server):
    """With `virtual`, it takes the bucket's name only from the host name."""

    def __init__(self, folder, buckets=("vault",), virtual=False):
        super().__init__(folder, buckets)
        self._virtual = virtual
        for bucket in buckets:
            (self.folder / "data" / bucket).mkdir(parents=True)

    def _command(self):
        return [
            program("rclone"),
            *("serve", "s3", str(self.folder.resolve() / "data")),
            f"--addr=127.0.0.1:{self.port}",
            f"--auth-key={ACCESS_KEY},{SECRET_KEY}",
            f"--force-path-style={not self._virtual}",
        ]

    def _takes_a_put(self, bucket):
        """Its buckets are folders, so it is ready as soon as it answers."""
        try:
            self.request("GET", "/")
        except OSError:
            return False
        return True

    def _await_warm_up(self):
        """It needs none."""
