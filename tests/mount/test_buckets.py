"""Volumes on real S3 servers, mixed with directories."""

import random
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.real import contents, populate, store
from tests.s3.server import ACCESS_KEY, SECRET_KEY, VARIABLES, Server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("s3"), ["one", "two", "three", "versioned"]) as server:
        yield server


def configure(volume, *tables):
    volume.backends = [volume.folder / "b0", volume.folder / "b1"]
    directories = volume.config_of(volume.backends).read_text()
    volume.config.write_text(directories + "".join(tables))


def keys_of(server, bucket, prefix):
    status, listing = server.request("GET", f"/{bucket}?list-type=2&prefix={prefix}%2F")
    assert status == 200
    return re.findall("<Key>(.*[^/])</Key>", listing.decode().replace("</Key>", "</Key>\n"))


def empty(server, bucket, prefix):
    keys = keys_of(server, bucket, prefix)
    assert keys and all(server.request("DELETE", f"/{bucket}/{key}")[0] == 204 for key in keys)


def test_three_buckets_and_two_directories_lose_any_two_and_are_repaired(scratch, server):
    configure(scratch, *(server.config(bucket, "mixed") for bucket in ("one", "two", "three")))
    warnings = scratch.run("init", scratch.config).stderr
    assert "one set of credentials reaches" in warnings and "version" not in warnings
    tree = scratch.fill()
    for pair in [("one", "two"), ("three", "b0"), ("b0", "b1")]:
        for lost in pair:
            if lost in server.buckets:
                empty(server, lost, "mixed")
            else:
                shutil.rmtree(scratch.folder / lost)
                (scratch.folder / lost).mkdir()
        assert scratch.read() == tree
        scratch.run("fsck", scratch.config, "--repair", expect=1)
    scratch.run("fsck", scratch.config)
    assert all(
        x["requests"] and x["received"] for x in scratch.json("status", scratch.config)["backends"]
    )


def test_a_server_that_hangs_or_dies_mid_copy_costs_nothing_and_is_healed(scratch, server):
    with Server(scratch.folder / "fragile", ["frail"]) as fragile:
        tables = (server.config(bucket, "copy") for bucket in ("one", "two"))
        configure(scratch, *tables, fragile.config("frail", timeout=3))
        scratch.run("init", scratch.config)
        with scratch.mounted(quiet=False) as root:
            for mishap, cure in [(fragile.pause, fragile.resume), (fragile.kill, fragile.start)]:
                data = random.Random(mishap.__name__).randbytes(20 << 20)
                with open(root / mishap.__name__, "wb") as file:
                    file.write(data[: 10 << 20])
                    mishap()
                    file.write(data[10 << 20 :])
                store(root / "synced", b"without it")
                cure()
                scratch.await_health()
                assert (root / mishap.__name__).read_bytes() == data
            tree = contents(root)
        scratch.run("fsck", scratch.config)
        for backend in scratch.backends:
            shutil.rmtree(backend)
        assert scratch.read() == tree


def test_a_wrong_key_and_a_missing_bucket_fail_by_name_and_no_secret_is_printed(scratch, server):
    scratch.environment["WRONG"] = "not-the-secret-key"
    wrong = server.config("one", "named", name="locked", secret_key_env="WRONG")
    configure(scratch, wrong, server.config("absent"))
    refusal = scratch.run("init", scratch.config, expect=1).stderr
    assert re.search("locked .*(key|denied)", refusal) and re.search("absent .*bucket", refusal)

    enable = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
    assert server.request("PUT", "/versioned?versioning", enable)[0] == 200
    configure(scratch, server.config("one", "named", name="locked"), server.config("versioned"))
    warnings = scratch.run("init", scratch.config).stderr
    assert re.search("versioned: .*version", warnings) and "one set" not in warnings
    scratch.environment[VARIABLES["secret_key_env"]] = "not-the-secret-key"
    status = scratch.run("status", scratch.config, "--json", expect=1)
    said = refusal + warnings + status.stdout + status.stderr + scratch.config.read_text()
    assert not [x for x in (SECRET_KEY, ACCESS_KEY, "not-the-secret-key") if x in said]


def test_a_tree_goes_from_directories_to_buckets_to_perfect_and_back_while_in_use(scratch, server):
    volume, done = scratch.init(backends=3), threading.Event()
    query = "&".join(f"{k}={v}" for k, v in {"endpoint": server.endpoint, **VARIABLES}.items())
    buckets = [f"s3://{bucket}/journey?{query}&name={bucket}" for bucket in ("one", "two")]
    journey = [
        (["--add", buckets[0], "--add", buckets[1], "--threshold", 3], ("compact", 3, 5)),
        (["--scheme", "perfect"], ("perfect", 3, 5)),
        (["--scheme", "compact"], ("compact", 3, 5)),
        (["--remove", "one", "--remove", "two", "--threshold", 2], ("compact", 2, 3)),
    ]

    def keep_writing(folder):
        folder.mkdir()
        number = 0
        while not done.wait(0.05):
            store(folder / str(number), random.Random(number).randbytes(30_000))
            number += 1
        return number

    with volume.mounted(quiet=False) as root, ThreadPoolExecutor(1) as thread:
        snapshot = populate(root, 1)
        volume.run("snapshot", "create", volume.config, "start")
        shutil.rmtree(root / "confidential-1")
        tree = populate(root, 2)
        writer = thread.submit(keep_writing, root / "busy")
        try:
            for requested, shape in journey:
                volume.run("reshape", volume.config, *requested)
                status = volume.json("status", volume.config, expect=None)
                assert (status["scheme"], status["threshold"], status["shares"]) == shape
        finally:
            done.set()
        written = writer.result()
    with volume.mounted() as root:
        for number in range(written):
            assert (root / "busy" / str(number)).read_bytes() == random.Random(number).randbytes(
                30_000
            )
        assert {k: v for k, v in contents(root).items() if not k.startswith("busy")} == tree
    with volume.mounted("--snapshot", "start") as root:
        assert contents(root) == snapshot
    volume.run("fsck", volume.config)
    assert keys_of(server, "one", "journey") == []
