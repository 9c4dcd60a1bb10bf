import shutil
from contextlib import nullcontext

import pytest

from tests.real import populate


@pytest.mark.parametrize("mounted", [False, True])
def test_a_retiring_backend_is_replaced_and_then_helps_nobody(volume, mounted):
    tree, new = volume.fill(), volume.folder / "new"
    volume.config.write_text(f"# my notes\n{volume.config.read_text()}")
    outdated = shutil.copy(volume.config, volume.folder / "outdated.toml")
    with volume.mounted(quiet=False) if mounted else nullcontext() as root:
        assert "no longer help" in volume.run("replace", volume.config, "b0", "new").stdout
        tree = populate(root, 1) if mounted else tree
        volume.run("fsck", volume.config)
    assert volume.config.read_text().startswith("# my notes")
    assert volume.read(volume.config_of([new, *volume.backends[3:]])) == tree
    volume.run("fsck", volume.config_of(volume.backends[:3]), expect=8)
    assert str(new) in volume.run("status", outdated, expect=1).stdout
    assert f"now uses {new}" in volume.run("fsck", outdated, "--repair", expect=4).stdout
    assert not any(volume.backends[0].glob("anchors/*"))


@pytest.mark.parametrize("mounted", [False, True])
def test_two_dead_backends_are_replaced_one_after_the_other(volume, mounted):
    tree = volume.fill()
    with volume.mounted(quiet=False) if mounted else nullcontext():
        for backend in volume.backends[:2]:
            shutil.rmtree(backend)
        assert "refresh" in volume.run("replace", volume.config, "b1", "y").stderr
        assert "erase it" in volume.run("replace", volume.config, volume.backends[0], "x").stderr
        volume.run("replace", volume.config, "b0", "x")
        volume.run("fsck", volume.config)
        volume.run("status", volume.config)
    assert volume.read(volume.config_of(["x", "y", "b4"])) == tree


def test_under_perfect_secrecy_it_says_that_a_refresh_is_needed(scratch):
    volume = scratch.init("--scheme", "perfect", backends=3)
    tree = volume.fill()
    result = volume.run("replace", volume.config, "b0", "new")
    assert "keylessfs refresh" in result.stderr and "no longer help" not in result.stdout
    volume.run("refresh", volume.config)
    assert volume.read(volume.config_of(["new", "b1"])) == tree


def test_a_wrong_backend_or_place_changes_nothing(volume):
    before = volume.config.read_text()
    assert "b0" in volume.run("replace", volume.config, "b9", "new", expect=1).stderr
    assert "listed already" in volume.run("replace", volume.config, "b0", "b1", expect=2).stderr
    assert "inside" in volume.run("replace", volume.config, "b0", "b1/in", expect=2).stderr
    assert "no backend 'b9'" in volume.run("replace", volume.config, "b9", "b1", expect=1).stderr
    assert volume.config.read_text() == before and not (volume.folder / "new").exists()
