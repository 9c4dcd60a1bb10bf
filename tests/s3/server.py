"""A real S3 server on loopback, SeaweedFS, for tests, demos and benchmarks.

with Server(folder, ["one", "two"]) as server:
    os.environ.update(ENVIRONMENT)
    config = server.config("one")
"""

import atexit
import functools
import http.client
import os
import random
import shutil
import signal
import socket
import subprocess
import sysconfig
import time
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from keylessfs.backends import Location

ACCESS_KEY = "loopback-access-key"
SECRET_KEY = "loopback-secret-key"
VARIABLES = {"access_key_env": "LOOPBACK_ACCESS_KEY", "secret_key_env": "LOOPBACK_SECRET_KEY"}
# What a client's process needs in order to use `Server.location` or `Server.config`.
ENVIRONMENT = {
    "LOOPBACK_ACCESS_KEY": ACCESS_KEY,
    "LOOPBACK_SECRET_KEY": SECRET_KEY,
    "AWS_EC2_METADATA_DISABLED": "true",
}

_SERVICES = ("master", "volume", "filer", "s3", "admin")
_SECONDS_TO_START = 60


class Server:
    """Keeps its data in `folder`, and its ports from one start to the next."""

    def __init__(self, folder, buckets=("vault",)):
        self.folder = Path(folder)
        self.buckets = tuple(buckets)
        flags = [f"{service}.port{kind}" for service in _SERVICES for kind in ("", ".grpc")]
        self._ports = dict(zip(flags, _free_ports(len(flags)), strict=True))
        self.port = self._ports["s3.port"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        """Returns once every bucket takes a put."""
        if self._process is not None:
            raise RuntimeError("the server is already running")
        (self.folder / "data").mkdir(parents=True, exist_ok=True)
        environment = {
            "HOME": str(self.folder),
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        with open(self.folder / "log", "ab") as log:
            self._process = subprocess.Popen(
                self._command(),
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        atexit.register(self.kill)
        try:
            self._await_buckets()
        except BaseException:
            self.kill()
            raise

    def stop(self):
        """An orderly shutdown, which takes some seconds."""
        if self._process is not None:
            self.resume()
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(30)
            self.kill()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None
            atexit.unregister(self.kill)
            for port in self._ports.values():
                for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                    leftover.unlink(missing_ok=True)

    def restart(self):
        self.kill()
        self.start()

    def pause(self):
        """Hang: connections are still accepted, but get no answer."""
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    def location(self, bucket, prefix="", **settings):
        url = f"s3://{bucket}/{prefix}".rstrip("/")
        defaults = {"name": bucket, "endpoint": self.endpoint, **VARIABLES}
        return Location(url=url, **{**defaults, **settings})

    def config(self, bucket, prefix="", **settings):
        """One `[[backend]]` of a config file. Pass `endpoint` to go through a proxy."""
        url = f"s3://{bucket}/{prefix}".rstrip("/")
        table = {"url": url, "endpoint": self.endpoint, **VARIABLES, **settings}
        lines = (f"{key} = {value!r}\n" for key, value in table.items())
        return "[[backend]]\n" + "".join(lines)

    def request(self, method, target, body=b""):
        """The status and body of a signed request that bypasses the code under test."""
        request = AWSRequest(method, self.endpoint + target, data=body)
        S3SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "us-east-1").add_auth(request)
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            connection.request(method, target, body, dict(request.headers))
            response = connection.getresponse()
            return response.status, response.read()

    def set_versioning(self, bucket, status):
        setting = f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"
        assert self.request("PUT", f"/{bucket}?versioning=", setting.encode())[0] == 200

    def versions(self, bucket, prefix):
        """The key of each version that has content, and whether it is the current one."""
        status, body = self.request("GET", f"/{bucket}?prefix={quote(prefix, safe='')}&versions=")
        root = ElementTree.fromstring(body)
        assert (status, root.findtext("{*}IsTruncated")) == (200, "false")
        return sorted(
            (entry.findtext("{*}Key"), entry.findtext("{*}IsLatest") == "true")
            for entry in root.iterfind("{*}Version")
            if not entry.findtext("{*}Key").endswith("/")
        )

    def _command(self):
        return [
            program("weed"),
            "mini",
            f"-dir={self.folder.resolve() / 'data'}",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
            "-admin.ui=false",
            "-webdav=false",
            "-s3.port.iceberg=0",
            *_flags_of_later_versions(),
            *(f"-{flag}={port}" for flag, port in self._ports.items()),
        ]

    def _await_buckets(self):
        deadline = time.monotonic() + _SECONDS_TO_START
        for bucket in self.buckets:
            while not self._takes_a_put(bucket):
                if self._process.poll() is not None or time.monotonic() > deadline:
                    log = (self.folder / "log").read_text(errors="replace")
                    raise RuntimeError(f"the S3 server did not start:\n{log[-3000:]}")
                time.sleep(0.05)
        self._await_warm_up()

    def _await_warm_up(self):
        """For its first ten seconds the master makes no volume, and any put may wait for one."""
        port = self._ports["master.port"]
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as master:
            master.request("GET", "/vol/grow?count=1")
            reply = master.getresponse()
            assert reply.status == 200, reply.read()

    def _takes_a_put(self, bucket):
        try:
            if self.request("HEAD", f"/{bucket}")[0] == 404:
                self.request("PUT", f"/{bucket}")
            status, _ = self.request("PUT", f"/{bucket}/.ready", bytes(4096))
            return status == 200 and self.request("DELETE", f"/{bucket}/.ready")[0] == 204
        except (OSError, http.client.HTTPException):
            return False


def program(name):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    found = shutil.which(name, path=path)
    if found is None:
        raise RuntimeError(f"{name} is not installed: run scripts/setup")
    return found


@functools.cache
def _flags_of_later_versions():
    usage = subprocess.run([program("weed"), "mini", "-h"], capture_output=True, text=True).stderr
    return ["-s3.port.lance=0"] if "-s3.port.lance" in usage.split() else []


def _free_ports(count):
    """Below the kernel's range for outgoing connections, which could take one during a restart."""
    ports = []
    for port in random.SystemRandom().sample(range(10000, 32000), 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise RuntimeError("no free ports on loopback")
