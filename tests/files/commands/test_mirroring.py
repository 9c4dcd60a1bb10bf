"""put and get with --update, --delete, --exclude and --dry-run."""

import os
import shutil
import subprocess

import pytest

from keylessfs.errors import Error, UsageError
from keylessfs.files import deletion, skimming
from keylessfs.files.local import LocalFolder
from tests.files.trees import facts, plant
from tests.real import LIMIT

MIRROR = {"update": True, "delete": True}


def make(top, *names):
    for name in names:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(name)
    return top


def below(top):
    return sorted(str(path.relative_to(top)) for path in top.rglob("*") if not path.is_dir())


@pytest.fixture
def stored(files, tmp_path):
    def copy_of(path):
        shutil.rmtree(tmp_path / "seen", ignore_errors=True)
        assert not files.get(path, tmp_path / "seen")
        return tmp_path / "seen"

    return copy_of


@pytest.mark.parametrize("mounted", [False, True])
def test_a_mirror_follows_its_source_both_ways(volume, files, tmp_path, mounted):
    tree, back = plant(tmp_path / "tree"), tmp_path / "back"
    make(tree, "old/deep/gone", "was-file", "was-folder/x", "edited", "locked/x", "locked/y", "own")
    os.setxattr(tree / "own", "user.old", b"1")
    (tree / "locked").chmod(0o555)
    if mounted:
        volume.start()

    def mirror():
        assert not files.put(tree, "/", **MIRROR)
        sent = sorted(x.replace(f"{tmp_path}/", "/") for x in files.told)
        assert not files.get("tree/.", back, **MIRROR)
        assert {**facts(back), ".": None} == {**facts(tree), ".": None}
        return sent

    mirror()
    assert mirror() == files.told == []
    shutil.rmtree(tree / "old"), shutil.rmtree(tree / "was-folder"), (tree / "was-file").unlink()
    (tree / "locked").chmod(0o755), (tree / "locked/x").unlink()
    make(tree, "was-file/y", "was-folder", "edited", "locked/z")
    (tree / "locked").chmod(0o555), (tree / "own").chmod(0o600)
    os.removexattr(tree / "own", "user.old")
    assert mirror() == [
        *(f"copy /tree/{x}" for x in ("edited", "locked/z", "was-file/y", "was-folder")),
        *(f"delete /tree/{x}" for x in ("locked/x", "old/", "old/deep/", "old/deep/gone")),
        *(f"delete /tree/was-{x}" for x in ("file.replaced", "folder.replaced/")),
        "delete /tree/was-folder.replaced/x",
        "update /tree/own",
    ]
    assert mirror() == files.told == []


def test_a_dry_run_tells_what_the_real_one_does_and_changes_nothing(volume, files, tmp_path):
    tree = make(tmp_path / "tree", "same", "gone/x", "edited")
    assert not files.put(tree, "/new/place", dry_run=True) and files.summary.copied == 3
    files.put(tree, "/")
    shutil.rmtree(tree / "gone"), make(tree, "edited", "new/y")
    before = [facts(each) for each in volume.backends]
    assert not files.put(tree, "/", dry_run=True, **MIRROR)
    foretold = files.told, files.summary
    assert not files.get("/", tmp_path / "no/where", dry_run=True)
    assert not (tmp_path / "no").exists() and [facts(each) for each in volume.backends] == before
    files.put(tree, "/", **MIRROR)
    assert (files.told, files.summary) == foretold and len(files.told) == 4


def test_patterns_leave_out_what_git_ignores(files, stored, tmp_path):
    names = "a.o keep.o top in/top in/b.o cache/x in/cache/y log/keep log/z file/cache x/y/tmp/z"
    tree = make(tmp_path / "tree", *names.split(), "two\nlines/c.o", "#hash")
    patterns = ["*.o", "!keep.o", "/top", "cache/", "log/**", "!log/keep", "x/**/tmp", "#hash"]
    (tmp_path / "patterns").write_text("\n".join(patterns))
    git = ["git", f"--git-dir={tmp_path}/git", f"--work-tree={tree}"]
    subprocess.run([*git, "init", "-q"], check=True, timeout=LIMIT)
    listed = [*git, "ls-files", "-oz", f"--exclude-from={tmp_path}/patterns"]
    kept = subprocess.check_output(listed, text=True, timeout=LIMIT, cwd=tree).split("\0")[:-1]
    assert not files.put(tree, "/", exclude=patterns)
    assert below(stored("tree")) == sorted(kept) and len(kept) == 5


def test_delete_spares_what_is_excluded_or_outside(files, stored, tmp_path):
    tree = make(tmp_path / "all/tree", "a", "b.o", "gone/c.o", "gone/d", "lost+found/e", "f/g.o")
    files.put(f"{make(tmp_path / 'all', 'beside')}/.", "/")
    for name in ("gone", "lost+found", "f"):
        shutil.rmtree(tree / name)
    assert not files.put(tree, "/", exclude=["*.o"], **MIRROR)
    assert files.told == ["delete /tree/gone/d"]
    assert list(files.put(make(tree, "f"), "/", exclude=["*.o"], **MIRROR)) == [f"{tree}/f"]
    kept = ["a", "b.o", "f/g.o", "gone/c.o", "lost+found/e"]
    assert below(stored("/")) == ["beside", *(f"tree/{x}" for x in kept)]


def test_nothing_is_deleted_unless_every_source_was_read_whole(files, tmp_path, monkeypatch):
    one, two = make(tmp_path / "one", "a", "gone"), make(tmp_path / "two", "b", "bad/c")
    assert not files.put([one, two], "backup")
    (one / "gone").unlink()
    enter = LocalFolder.enter

    async def failing(self, name):
        if name == b"bad":
            raise OSError(5, "Input/output error")
        return await enter(self, name)

    with monkeypatch.context() as patch:
        patch.setattr(LocalFolder, "enter", failing)
        assert list(files.put([one, two], "backup", **MIRROR)) == [f"{two}/bad"]
    assert files.told == []
    monkeypatch.setattr(deletion, "MOST_SUSPECTS", 1)
    (two / "bad/c").unlink()
    assert not files.put([one, two], "backup", **MIRROR)
    assert files.told == ["delete /backup/one/gone", "delete /backup/two/bad/c"]


def test_an_empty_source_and_sources_that_overlap_are_refused(files, stored, tmp_path):
    disk, other = make(tmp_path / "disk", "a"), make(tmp_path / "other/disk", "b")
    (disk / "empty").mkdir()
    files.put(disk, "/")
    with pytest.raises(Error, match="is empty"):
        files.get("disk/empty/.", other, delete=True)
    (disk / "a").unlink(), (disk / "empty").rename(disk / "lost+found")
    with pytest.raises(Error, match="not mounted"):
        files.put(disk, "/", delete=True)
    with pytest.raises(UsageError, match="same name"):
        files.put([other, disk], "/")
    with pytest.raises(UsageError, match="other sources"):
        files.put([other, f"{other}/."], "/", delete=True)
    assert (below(stored("disk")), below(other)) == (["a"], ["b"])


def test_get_deletes_no_backend_and_passes_no_symlink_or_mount(volume, files, tmp_path_factory):
    elsewhere = make(tmp_path_factory.mktemp("elsewhere"), "precious", "tree/dir/a")
    files.put(elsewhere / "tree", "/")
    home = make(volume.folder, "extra", "nested/extra")
    (home / "link").symlink_to(elsewhere), (home / "dir").symlink_to(elsewhere)
    (home / "way").symlink_to(home)
    volume.config_of([home / "way/b0", *volume.backends[1:]], volume.config.name)
    volume.start(at="nested/mount")
    assert not files.get("tree/.", home, delete=True, exclude=["/home", "*.log"])
    gone = {x.removeprefix(f"delete {home}/") for x in files.told if x.startswith("delete")}
    assert gone == {"extra", "nested/extra", "link", "dir.replaced"}
    assert below(elsewhere) == ["precious", "tree/dir/a"]
    assert below(home / "nested/mount") == ["tree/dir/a"]
    with pytest.raises(Error, match="backend of this volume"):
        files.get("tree/.", volume.backends[1] / "anchors", delete=True)


def test_a_source_inside_its_own_target_is_not_deleted(volume, files):
    root = make(volume.start().path, "a/inner/x", "a/extra")
    assert not files.put(f"{root}/a/inner/.", "/a", delete=True)
    assert not files.get("a/inner/.", root / "a", delete=True)
    assert below(root) == ["a/inner/x", "a/x"]


def test_the_summary_never_mixes_with_data(volume, tmp_path):
    tree = make(tmp_path / "tree", "a", "b.o", "c.tmp")
    (tmp_path / "patterns").write_bytes(b"# objects\r\n*.o\r\n")
    flags = "--update", "--delete", "--exclude-from", tmp_path / "patterns", "--exclude", "*.tmp"
    told = volume.run("put", volume.config, tree, "/", *flags).stdout
    assert told == "1 file (1 B) copied, 0 skipped as unchanged, 2 excluded, 0 deleted.\n"
    assert volume.run("get", volume.config, "tree/a", "-").stdout == "a"
    assert not volume.run("get", volume.config, "tree/a", "-", "--dry-run", expect=2).stdout


@pytest.mark.parametrize("mounted", [False, True])
def test_one_change_among_many_unchanged_files_is_not_missed(
    volume, files, tmp_path, monkeypatch, mounted
):
    monkeypatch.setattr(skimming, "_BATCH", 4)
    tree = make(tmp_path / "tree", *"abcdefghijk")
    (tree / "\udcff").touch()
    if mounted:
        volume.start()
    assert not files.put(tree, "/", **MIRROR)
    was = (tree / "a").stat()
    (tree / "a").write_text("longer")
    os.utime(tree / "a", ns=(was.st_atime_ns, was.st_mtime_ns))
    (tree / "b").write_text("B"), (tree / "c").chmod(0o600), (tree / "d").rename(tree / "new")
    os.setxattr(tree / "e", "user.note", b"new")
    assert not files.put(tree, "/", **MIRROR, exclude=["f"])
    assert sorted(x.replace(f"{tmp_path}/", "/") for x in files.told) == [
        *("copy /tree/a", "copy /tree/b", "copy /tree/new", "delete /tree/d"),
        *("update /tree/c", "update /tree/e"),
    ]
    assert (files.summary.unchanged, files.summary.excluded) == (6, 1)


@pytest.mark.parametrize("update", [False, True])
def test_no_link_is_made_to_a_name_that_another_source_has_taken(files, stored, tmp_path, update):
    first, second, third = make(tmp_path / "a", "log"), tmp_path / "b", tmp_path / "c"
    second.mkdir(), third.mkdir()
    (second / "log").write_text("a newer log")
    os.link(first / "log", third / "log.1")
    assert not files.put([f"{x}/." for x in (first, second, third)], "/all", update=update)
    assert {x.name: x.read_text() for x in stored("all").iterdir()} == {
        "log": "a newer log",
        "log.1": "log",
    }


def test_get_applies_attributes_that_are_older_than_the_local_copy(files, tmp_path):
    tree, back = make(tmp_path / "tree", "file"), tmp_path / "back"
    for version in ("monday", "tuesday"):
        os.setxattr(tree / "file", "user.day", version.encode())
        assert not files.put(f"{tree}/.", version)
    for version in ("monday", "tuesday", "monday"):
        assert not files.get(f"{version}/.", back, update=True)
        assert os.getxattr(back / "file", "user.day") == version.encode()


def test_new_permissions_do_not_reach_a_file_that_is_no_longer_linked(files, stored, tmp_path):
    tree = make(tmp_path / "tree", "private")
    (tree / "private").chmod(0o600)
    os.link(tree / "private", tree / "public")
    assert not files.put(tree, "/")
    (tree / "public").unlink()
    shutil.copy2(tree / "private", tree / "public")
    (tree / "public").chmod(0o644)
    assert not files.put(tree, "/", update=True)
    modes = {x.name: x.stat().st_mode & 0o777 for x in stored("tree").iterdir()}
    assert modes == {"private": 0o600, "public": 0o644}


def test_replacing_one_link_does_not_hide_the_new_attributes_of_another(files, stored, tmp_path):
    tree = tmp_path / "tree"
    make(tree, "a"), os.link(tree / "a", tree / "b")
    assert not files.put(tree, "/")
    (tree / "a").unlink(), make(tree, "a")
    os.setxattr(tree / "b", "user.new", b"1")
    assert not files.put([tree / "a", tree / "b"], "/tree", update=True)
    assert os.listxattr(stored("tree") / "b") == ["user.new"]


def test_a_restore_never_puts_an_older_key_in_the_place_of_the_key_file(scratch):
    keys = scratch.folder / "keys"
    keys.mkdir()
    (keys / "vault.key").write_text("ab" * 32)
    (keys / "notes").write_text("backed up")
    scratch.init(backends=3).run("put", scratch.config, keys, "/")
    (keys / "vault.key").unlink()
    (keys / "notes").write_text("changed since")
    keyed = "--scheme", "sec", "--option", "key_file=keys/vault.key"
    scratch.run("reshape", scratch.config, *keyed)
    key = (keys / "vault.key").read_bytes()
    assert "key file" in scratch.run("get", scratch.config, "keys", ".").stderr
    assert (keys / "notes").read_text() == "backed up"
    named = scratch.run("get", scratch.config, "keys/notes", keys / "vault.key", expect=1)
    assert "key file" in named.stderr and (keys / "vault.key").read_bytes() == key
