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
    volume.set(commit_interval=3600)  # a timed commit would cut the file into smaller packs
    tree, name = volume.fill(), os.fsdecode(b"caf\xe9\n")
    with volume.mounted() as root:
        store(root / name, random.Random(1).randbytes(3_000_000))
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


def test_a_file_whose_inode_is_lost_can_be_deleted_and_salvage_lists_the_others(volume):
    with volume.mounted() as root:
        for number in range(700):
            (root / f"{number:03}").write_bytes(b"%d" % number)
    before = [set(Files(each)) for each in volume.backends]
    with volume.mounted() as root:
        (root / "699").chmod(0o600)
    for files, old in zip(map(Files, volume.backends), before, strict=True):
        spoil(files, "deleted", set(within(files, "data")) - old)
    with volume.mounted(quiet=False) as root:
        with pytest.raises(OSError, match="Input/output"):
            (root / "699").read_bytes()
        (root / "699").unlink()
        store(root / "new", b"new")
        assert "Unmount" in volume.run("fsck", volume.config, "--salvage", expect=4).stderr
    assert "--salvage" in volume.run("fsck", volume.config, "--repair", expect=4).stdout
    listed = volume.run("fsck", volume.config, "--salvage", expect=1).stdout
    assert "given up: /698: " in listed and "/699" not in listed
    volume.run("fsck", volume.config, "--sample", "50%")
    with volume.mounted() as root:
        assert (root / "new").read_bytes() == b"new" and (root / "000").read_bytes() == b"0"


@pytest.mark.parametrize("words", [["0%"], ["101"], ["nan"], ["some"], ["5%", "--quick"]])
def test_a_sample_that_makes_no_sense_is_wrong_usage(volume, words):
    assert "--sample" in volume.run("fsck", volume.config, "--sample", *words, expect=16).stderr
