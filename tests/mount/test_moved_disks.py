"""A path can come to mean another disk at any instant."""

import random
import shutil

from tests.real import contents, store


def holders_of_two_members_shares(volume):
    parse, found = volume.secret().parse, []
    for backend in volume.backends:
        paths = [x for x in backend.rglob("*") if x.is_file() and "leases" not in x.parts]
        names = (f"{x.relative_to(backend).parts[0]}/{x.name}" for x in paths)
        objects = [parsed[0] for parsed in map(parse, names) if parsed]
        found += [backend] * (len(objects) > len(set(objects)))
    return found


def test_disks_that_trade_paths_under_a_mount_each_get_only_their_own_shares(scratch):
    volume, data = scratch.init(backends=3), random.Random(1).randbytes(3 << 20)
    one, two, _ = volume.backends
    with volume.mounted(quiet=False) as root:
        store(root / "before", data)
        one.rename(one.with_name("aside")), two.rename(one), one.with_name("aside").rename(two)
        store(root / "after", data[::-1])
        written = contents(root)
    assert volume.run("fsck", volume.config).returncode == 0
    assert not holders_of_two_members_shares(volume)
    assert volume.read(volume.config_of([one, two])) == written


def test_an_empty_disk_at_a_new_path_is_filled_only_when_the_user_names_it(scratch):
    volume = scratch.init(backends=3)
    written, moved = volume.fill(), volume.folder / "moved" / "b0"
    shutil.rmtree(volume.backends[0])
    moved.mkdir(parents=True)
    config = volume.config_of([moved, *volume.backends[1:]])
    assert "keylessfs replace" in volume.run("fsck", config, "--repair", expect=4).stdout
    assert not list(moved.iterdir())
    volume.run("replace", config, moved, moved)
    volume.run("fsck", config)
    assert volume.read(volume.config_of([moved, volume.backends[1]], "two.toml")) == written


def test_repair_from_an_old_config_does_not_refill_a_backend_that_has_left(scratch):
    volume = scratch.init(backends=3)
    volume.fill()
    old = volume.config_of(volume.backends)
    volume.run("reshape", volume.config, "--remove", "b0", "--add", volume.folder / "new")
    volume.run("fsck", old, "--repair", expect=4)
    assert not [path for path in volume.backends[0].rglob("*") if path.is_file()]
    assert "out of date" in volume.run("replace", old, "b0", "other", expect=1).stderr
    volume.run("fsck", volume.config)
