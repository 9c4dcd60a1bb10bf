"""`ls` carries any name to a script."""

import os

SPACED = ["10.15\u202fAM", "東京\u3000写真", "family \U0001f468\u200d\U0001f467"]
ODD = [b"two\nlines", b"latin\xe9", b"red\x1b[31m"]


def test_names_come_out_as_they_are(volume):
    (source := volume.folder / "source").mkdir()
    names = sorted([*map(os.fsencode, SPACED), *ODD])
    for name in names:
        (source / os.fsdecode(name)).write_bytes(name)
    volume.run("put", volume.config, f"{source}/.", "/")

    lines = volume.run("ls", volume.config).stdout.splitlines()
    assert set(lines) == {*SPACED, "two\\x0alines", "latin\\xe9", "red\\x1b[31m"}
    assert volume.run("ls", volume.config, "-0", text=False).stdout.split(b"\0") == [*names, b""]
    for name, entry in zip(names, volume.json("ls", volume.config)["entries"], strict=True):
        real = (source / entry["path"]).stat()
        assert os.fsencode(entry["path"]) == name and entry["type"] == "file"
        assert (entry["size"], entry["mtime_ns"]) == (real.st_size, real.st_mtime_ns)


def test_an_empty_directory_is_valid_json_and_two_formats_are_refused(volume):
    assert volume.json("ls", volume.config) == {"entries": []}
    assert "Choose one" in volume.run("ls", volume.config, "--json", "-0", expect=2).stderr
