import random
import shutil

import pytest

from tests.damage import Files, spoil
from tests.real import contents, store, unplug

SETTINGS = [
    ("perfect", 5, []),
    ("binary", 7, []),
    ("binary", 7, ["--option", "cipher=true"]),
    ("sec", 5, []),
    ("vandermonde", 5, ["--allow-weak"]),
    ("safe", 16, ["--allow-weak"]),
    ("svd", 5, ["--allow-weak"]),
]


@pytest.mark.parametrize(("scheme", "count", "options"), SETTINGS)
def test_a_scheme_works_through_the_mount_repair_and_gc(scratch, scheme, count, options):
    volume, generator = scratch.init("--scheme", scheme, *options, backends=count), random.Random(0)
    with volume.mounted() as root:
        for name in ("kept", "deleted"):
            (root / name).write_bytes(generator.randbytes(300_001))
        store(root / "text", b"words " * 1000)
        (root / "deleted").unlink()
        tree = contents(root)
    first = Files(volume.backends[0])
    before = sum(map(len, first.values()))
    volume.run("gc", volume.config)
    assert sum(map(len, first.values())) < 0.8 * before
    status = volume.json("status", volume.config)
    assert status["scheme"] == scheme and (status["margin"] or scheme == "vandermonde")
    if status["margin"]:
        spoil(first)
    volume.run("fsck", volume.config, "--repair", expect=int(status["margin"] > 0))
    for backend in volume.backends[status["threshold"] :]:
        shutil.rmtree(backend)
    assert volume.read() == tree


@pytest.mark.parametrize("scheme", ["vandermonde", "safe", "svd"])
def test_a_reshape_to_a_weak_scheme_must_be_allowed(volume, scheme):
    refusal = volume.run("reshape", volume.config, "--scheme", scheme, expect=2).stderr
    assert "--allow-weak" in refusal


def test_a_volume_with_a_key_file_opens_only_with_that_key(scratch):
    volume, key = (
        scratch.init("--scheme", "sec", "--option", "key_file=key"),
        scratch.folder / "key",
    )
    tree = volume.fill()
    assert "key_file" in volume.run("fsck", volume.config_of(volume.backends), expect=8).stderr
    unplug(key)
    assert str(key) in volume.run("fsck", volume.config, expect=8).stderr
    key.write_text("ab" * 32)
    assert "key" in volume.run("mount", volume.config, "mount", expect=1).stderr
    shutil.copy(f"{key}.away", key)
    assert volume.read() == tree

    volume.run("reshape", volume.config, "--scheme", "compact")
    key.unlink()
    assert volume.read() == tree
    volume.run("reshape", volume.config, "--scheme", "sec", "--option", "key_file=another")
    assert volume.read() == tree
    assert "key_file" in volume.run("fsck", volume.config_of(volume.backends), expect=8).stderr
