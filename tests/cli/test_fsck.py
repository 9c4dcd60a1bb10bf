import os
import random
import shutil
from contextlib import nullcontext

import pytest

from tests.damage import Files, spoil, within
from tests.real import contents, store


@pytest.mark.parametrize("mounted", [False, True])
def test_two_corrupt_backends_are_blamed_and_repaired_and_two_others_may_then_go(volume, mounted):
    tree = volume.fill()
    with volume.mounted(quiet=False) if mounted else nullcontext():
        for number in (1, 3):
            spoil(Files(volume.backends[number]), seed=number)
        spoilt = [dict(Files(each)) for each in volume.backends]
        assert volume.read() == tree
        report = volume.json("fsck", volume.config, expect=4)
        rows = report["backends"]
        assert [x["name"] for x in rows if x["missing"] or x["corrupt"]] == ["b1", "b3"]
        assert [x["url"] for x in rows] == list(map(str, volume.backends))
        assert report["corrupt"] == sum(x["corrupt"] for x in rows) > 0
        assert (report["repaired"], report["lost"]) == (0, [])
        assert mounted or [dict(Files(each)) for each in volume.backends] == spoilt
        repair = volume.json("fsck", volume.config, "--repair", expect=1)
        assert repair["repaired"] == repair["missing"] + repair["corrupt"]
        volume.run("fsck", volume.config)
        volume.run("status", volume.config)
    shutil.rmtree(volume.backends[0])
    shutil.rmtree(volume.backends[4])
    assert volume.read() == tree


def test_an_emptied_backend_is_refilled_but_a_missing_directory_is_never_created(volume):
    tree, gone = volume.fill(), volume.backends[0]
    shutil.rmtree(gone)
    assert "Reconnect" in volume.run("fsck", volume.config, "--quick", expect=4).stdout
    volume.run("fsck", volume.config, "--repair", expect=4)
    assert not gone.exists()
    gone.mkdir()
    assert "--repair" in volume.run("fsck", volume.config, "--quick", expect=4).stdout
    assert os.listdir(gone) == []
    volume.run("fsck", volume.config, "--repair", "--quick", expect=1)
    assert volume.read(volume.config_of(volume.backends[:3])) == tree


def test_a_lost_file_is_named_gives_eio_and_can_be_deleted(volume):
    tree, name = volume.fill(), os.fsdecode(b"caf\xe9\n")
    with volume.mounted() as root:
        store(root / name, random.Random(0).randbytes(3_000_000))
    for files in map(Files, volume.backends[:3]):
        spoil(files, "garbage", [max(within(files, "data"), key=lambda x: len(files[x]))])
    assert volume.json("fsck", volume.config, expect=4)["lost"] == [f"/{name}"]
    assert (
        "lost: /caf\\xe9\\x0a\n" in volume.run("fsck", volume.config, "--repair", expect=4).stdout
    )
    with volume.mounted(quiet=False) as root:
        assert volume.json("fsck", volume.config, expect=4)["lost"] == [f"/{name}"]
        with pytest.raises(OSError, match="Input/output"):
            (root / name).read_bytes()
        (root / name).unlink()
        assert contents(root) == tree
    assert "caf" not in volume.mounts[-1].log
    volume.run("gc", volume.config)
    volume.run("fsck", volume.config)
