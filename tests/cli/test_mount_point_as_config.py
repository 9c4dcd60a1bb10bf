"""A directory on which a volume is mounted stands for its config."""

from tests.real import Volume


def test_commands_take_the_mount_point(scratch):
    scratch.config = scratch.folder / "Bücher, alt.toml"
    scratch.init()
    with scratch.mounted() as root:
        (root / "note").write_text("kept")
        scratch.run("snapshot", "create", root, "first")
        assert scratch.json("status", f"{root.name}/")["state"] == "healthy"
        assert scratch.run("get", root, "note", "-", "--snapshot", "first").stdout == "kept"
        scratch.run("replace", root, "b0", scratch.folder / "new")
    assert str(scratch.folder / "new") in scratch.config.read_text()


def test_another_directory_is_refused_with_the_fix(scratch):
    assert "no volume is mounted on" in scratch.run("status", scratch.home, expect=2).stderr


def test_a_config_that_is_gone_or_now_of_another_volume_is_not_used(volume):
    other = Volume(volume.folder / "other").init(backends=3)
    with volume.mounted() as root:
        volume.config.unlink()
        assert "no longer there" in volume.run("ls", root, expect=1).stderr
        volume.config.write_text(other.config.read_text())
        assert "another volume" in volume.run("put", root, "-", "a", input="1", expect=1).stderr
    assert other.run("ls", other.config).stdout == ""
