import os
import random
import subprocess
import sys
import threading

import pytest
import trio

from keylessfs.config import load
from keylessfs.errors import Error
from keylessfs.files import copying
from keylessfs.files.commands import protection
from keylessfs.files.folder import new_entry
from keylessfs.files.local import LocalFolder
from tests.files.trees import HOLE, facts, plant
from tests.real import COMMAND, LIMIT, wait_for

WITHOUT_FUSE = "import sys; sys.modules['pyfuse3'] = None; from keylessfs.cli import main; main()"


def below(top):
    return sorted(str(path.relative_to(top)) for path in top.rglob("*"))


def test_a_tree_comes_back_as_it_was_without_pyfuse3(volume, tmp_path):
    def run(*arguments):
        command = [sys.executable, "-c", WITHOUT_FUSE, arguments[0], volume.config, *arguments[1:]]
        return subprocess.check_output(command, env=volume.environment, timeout=LIMIT, text=True)

    tree = plant(tmp_path / "tree")
    run("put", tree, "/")
    run("get", "tree", tmp_path / "back")
    assert facts(tmp_path / "back") == facts(tree)
    assert (tmp_path / "back/sparse").stat().st_blocks * 512 < HOLE / 8
    assert run("ls", "tree/deep", "-R").splitlines() == ["er", "er/text", "twin"]
    listing = run("ls", "tree", "-l")
    assert " caf\\xe9\\x0a\\x1b[2J\n" in listing and " near -> deep/er/text\n" in listing
    assert listing.count("\n") == len(os.listdir(tree))


def test_a_mounted_volume_is_written_through_and_read_at_once(volume, files, tmp_path):
    tree = plant(tmp_path / "tree")
    mount = volume.start()
    assert not (mount.path / "tree").exists()
    (mount.path / "fresh").write_text("a moment ago")
    assert not files.get("fresh", tmp_path / "fresh")
    assert (tmp_path / "fresh").read_text() == "a moment ago"
    assert not files.put(tree, "/")
    assert sorted(os.listdir(mount.path / "tree")) == sorted(os.listdir(tree))
    assert not files.put(mount.path / "tree/deep", "tree/deep/inner")
    mount.kill()
    assert not files.get("tree/deep/inner", tmp_path / "inner")
    assert below(tmp_path / "inner") == ["er", "er/text", "twin"]
    assert not files.get("tree", tmp_path / "back")
    kept = {name: x for name, x in facts(tmp_path / "back").items() if "inner" not in name}
    assert {**kept, "deep": None} == {**facts(tree), "deep": None}


def test_targets_are_chosen_as_cp_does(files, tmp_path):
    source, plain = tmp_path / "source", tmp_path / "plain"
    (source / "d/e").mkdir(parents=True)
    (source / "d/e/g").write_text("g")
    (source / "f").write_text("f")
    (source / "d/link").symlink_to("e")
    plain.mkdir()
    steps = [("d", "x"), ("d", "x"), ("d/.", "x"), ("f", "x"), ("f", "x/e/g"), ("d/", "y/")]
    steps += [("f", "x/link"), ("d/link", "z"), ("f", "x/e/../h")]
    assert not files.put(source, "source")
    (tmp_path / "got").mkdir()
    for old, new in steps:
        subprocess.run(["cp", "-a", f"{source}/{old}", f"{plain}/{new}"], check=True)
        assert not files.put(f"{source}/{old}", f"put/{new}")
        assert not files.get(f"source/{old}", f"{tmp_path}/got/{new}")
    assert not files.get("put", tmp_path / "put")
    assert below(tmp_path / "put") == below(tmp_path / "got") == below(plain)
    assert (tmp_path / "put/x/e/g").read_text() == (tmp_path / "got/x/e/g").read_text() == "f"
    assert "no directory" in files.put(source / "d", "put/x/f")[str(source / "d")]
    (source / "e").write_text("a file where a directory is")
    assert files.put(source / "e", "put/x") == {str(source / "e"): "Is a directory"}


def test_get_follows_no_symlink_in_its_target(files, tmp_path):
    source, target, outside = (tmp_path / name for name in ("source", "target", "outside"))
    for folder in (source / "folder", target, outside):
        folder.mkdir(parents=True)
    for name in ("folder/inner", "file", "shared"):
        (source / name).write_text("new")
    (outside / "file").write_text("precious")
    (target / "folder").symlink_to(outside)
    (target / "file").symlink_to(outside / "file")
    (target / "shared").hardlink_to(outside / "file")
    before = facts(outside)
    files.put(f"{source}/.", "/")
    assert list(files.get("/", target)) == ["/folder"]
    assert facts(outside) == before
    assert (target / "file").read_text() == (target / "shared").read_text() == "new"


def test_put_follows_no_symlink_out_of_a_mount(volume, files, tmp_path):
    (tmp_path / "outside").mkdir()
    with volume.mounted() as mount:
        (mount / "absolute").symlink_to(tmp_path / "outside")
        (mount / "relative").symlink_to("../outside")
        for path in ("absolute/x", "relative/x", "../outside/x"):
            with pytest.raises(Error, match="out of the volume"):
                files.put(volume.config, path)
    assert not os.listdir(tmp_path / "outside")


def test_streams_and_snapshots(volume):
    data = random.Random(2).randbytes(2_500_000)
    volume.run("put", volume.config, "-", "new/stream", input=data, text=False)
    volume.run("snapshot", "create", volume.config, "old")
    volume.run("put", volume.config, "-", "new/stream", input="")
    old = volume.run("get", volume.config, "new/stream", "-", "--snapshot", "old", text=False)
    assert old.stdout == data
    assert " 2500000 " in volume.run("ls", volume.config, "new", "-l", "--snapshot", "old").stdout
    assert volume.run("get", volume.config, "new/stream", "-").stdout == ""
    assert "no regular file" in volume.run("get", volume.config, "new", "-", expect=1).stderr
    assert "gone: No such file" in volume.run("ls", volume.config, "gone", expect=1).stderr
    assert "no name" in volume.run("put", volume.config, "-", "/", input="", expect=2).stderr


@pytest.mark.parametrize("mounted", [False, True])
def test_a_killed_put_leaves_the_old_file_and_the_next_tidies_up(volume, files, tmp_path, mounted):
    def names():
        return volume.run("ls", volume.config).stdout.split()

    volume.config.write_text(volume.config.read_text() + "\n[mount]\ncommit_interval = 0.2\n")
    (tmp_path / "old").write_text("whole")
    files.put(tmp_path / "old", "file")
    if mounted:
        volume.start()
    command = [*COMMAND, "put", volume.config, "-", "file"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=volume.environment) as process:
        try:
            process.stdin.write(bytes(3 << 20))
            wait_for(lambda: len(names()) == 2)
        finally:
            process.kill()
    files.get("file", tmp_path / "back")
    assert (tmp_path / "back").read_text() == "whole"
    files.put(tmp_path / "old", "file")
    assert names() == ["file"]


def test_get_rescues_all_but_what_a_lost_pack_held(volume, files, tmp_path):
    volume.set(commit_interval=3600)  # a timed commit would cut the file into smaller packs
    source, noise = tmp_path / "source", random.Random(3).randbytes
    source.mkdir()
    (source / "big").write_bytes(big := noise(9 << 20))
    files.put(source, "/")
    (source / "later").write_bytes(b"safe")
    files.put(source / "later", "source")
    for backend in volume.backends:
        shares = [path for path in (backend / "data").rglob("*") if path.is_file()]
        max(shares, key=lambda path: path.stat().st_size).unlink()
    (tmp_path / "back/source").mkdir(parents=True)
    (tmp_path / "back/source/big").write_text("an older copy")
    result = volume.run("get", volume.config, "/", "back", expect=1)
    assert "/source/big: " in result.stderr and "later" not in result.stderr
    back = tmp_path / "back/source"
    assert below(back) == ["big", "big.damaged", "later"]
    assert ((back / "big").read_text(), (back / "later").read_text()) == ("an older copy", "safe")
    remains = (back / "big.damaged").read_bytes()
    lost = len(remains) - len(remains.lstrip(b"\0"))
    assert 7 << 20 < lost < 8.2 * 2**20 and remains[lost:] == big[lost:]


def test_put_leaves_out_the_backends_and_outlasts_a_full_table_of_links(
    volume, files, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(copying, "MOST_LINKED", 0)
    (tmp_path / "twin").hardlink_to(volume.config)
    assert not files.put(tmp_path, "all")
    assert "b0 is left out" in caplog.text and "separate copies" in caplog.text
    files.get("all", tmp_path / "back")
    assert not (tmp_path / "back/b0").exists()
    assert (tmp_path / "back/twin").read_text() == volume.config.read_text()


@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd"])
def test_a_descriptor_is_a_stream_by_whatever_name_a_shell_gives_it(files, tmp_path, folder):
    reading, writing = os.pipe()
    with open(reading, "rb"), (tmp_path / "log").open("ab", 0) as log:
        with open(writing, "wb") as pipe:
            pipe.write(b"dump")
        assert not files.put(f"{folder}/{reading}", "file")
        log.write(b"before ")
        assert not files.get("file", f"{folder}/{log.fileno()}")
    assert (tmp_path / "log").read_bytes() == b"before dump"


async def test_drafts_do_not_pile_up_however_often_a_copy_is_killed(tmp_path):
    folder = LocalFolder.at(os.fsencode(tmp_path))
    for _ in range(2):
        os.close((await folder.draft(b"file"))._file)
    await (await folder.draft(b"file")).discard()
    folder.close()
    assert os.listdir(tmp_path) == []


async def test_a_copy_never_names_the_draft_of_a_machine_that_sees_no_lock(tmp_path):
    folder = LocalFolder.at(os.fsencode(tmp_path))
    draft = await folder.draft(b"file")
    (part,) = tmp_path.iterdir()
    part.unlink()
    part.write_bytes(b"half")
    with pytest.raises(OSError, match="another writer"):
        await draft.finish(b"file", new_entry(None))
    await draft.discard()
    folder.close()
    assert list(tmp_path.iterdir()) == [part]


def test_a_backend_that_hangs_does_not_keep_the_others_from_being_left_out(volume, monkeypatch):
    def hanging(path):
        if path == str(volume.backends[0]):
            released.wait(LIMIT)
        return stat(path)

    config, stat, released = load(volume.config), os.stat, threading.Event()
    expected = {(x.st_dev, x.st_ino) for x in map(stat, volume.backends[1:])}
    monkeypatch.setattr(os, "stat", hanging)
    try:
        assert trio.run(protection.identities_of_backends, config) == expected
    finally:
        released.set()
