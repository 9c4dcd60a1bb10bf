"""Buckets of one name at two providers, which have one URL."""

from tests.s3.server import Server


def test_a_command_never_takes_one_for_the_other(scratch):
    with Server(scratch.folder / "one") as one, Server(scratch.folder / "two") as two:
        twins = one.config("vault", name="one") + two.config("vault", name="two")
        scratch.config.write_text(scratch.config_of("abc").read_text() + twins)
        scratch.run("init", scratch.config)
        removal = scratch.run("reshape", scratch.config, "--remove", "two", expect=2)
        assert "one would leave too" in removal.stderr
        third = f"s3://vault?endpoint={one.endpoint}/other"
        assert "prefix" in scratch.run("reshape", scratch.config, "--add", third, expect=2).stderr
        scratch.run("replace", scratch.config, "two", "d")
        scratch.run("fsck", scratch.config)
        listed = scratch.json("status", scratch.config)["backends"]
        assert sorted(each["name"] for each in listed) == ["a", "b", "c", "d", "one"]
