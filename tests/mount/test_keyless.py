"""Any threshold of backends gives everything back, and fewer give nothing."""

import random
import shutil
from itertools import combinations

from tests.damage import Files
from tests.real import is_mounted, populate


def test_every_three_of_five_open_it_and_nothing_readable_is_left_anywhere(volume):
    with volume.mounted() as root:
        tree = populate(root)
        noise = (root / "confidential-0" / "noise.bin").read_bytes()
    secrets = [b"confidential", b"minutes.txt", b"letter-1", b"treasure lies"]
    secrets += [noise[at : at + 16] for at in range(0, len(noise), 100_000)]

    def assert_no_trace():
        for name, data in Files(volume.folder).items():
            assert not [each for each in secrets if each in data or each in name.encode()], name

    assert_no_trace()
    # The notes of the last commit, the scheme and the config's volume, and the writers' lock file.
    assert len(Files(volume.home)) == 4 and sum(map(len, Files(volume.home).values())) < 300
    generator = random.Random(1)
    for subset in combinations(volume.backends, 3):
        shutil.rmtree(volume.home)
        volume.home.mkdir()
        assert volume.read(volume.config_of(generator.sample(subset, 3))) == tree
    assert_no_trace()


def test_no_two_backends_share_a_name_or_content(volume):
    volume.fill()
    for one, other in combinations(map(Files, volume.backends), 2):
        assert all(name.startswith(("anchors/", ".reserve/")) for name in one.keys() & other.keys())
        assert not set(one.values()) & set(other.values())


def test_two_backends_open_nothing(volume):
    (volume.folder / "mount").mkdir()
    config = volume.config_of(volume.backends[1:3])
    refusal = volume.run("mount", config, "mount", "--read-only", expect=1).stderr
    assert "2 of 5 backends answer, and 3 are needed" in refusal
    assert not is_mounted(volume.folder / "mount")


def test_incompressible_data_takes_at_most_five_percent_more_than_the_code_needs(volume):
    generator, sizes = random.Random(2), [20_000_003, *range(1000, 200_000, 2000)]
    with volume.mounted() as root:
        for size in sizes:
            (root / str(size)).write_bytes(generator.randbytes(size))
    files = [dict(Files(each)) for each in volume.backends]
    assert all(len(each.pop(".reserve/ballast")) <= 8 << 20 for each in files)
    stored = sum(len(data) for each in files for data in each.values())
    assert 1 <= stored / (sum(sizes) * 5 / 3) <= 1.05
