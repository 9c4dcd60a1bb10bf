import subprocess
import sys

import pytest

import keylessfs

KEY = bytes(range(32))


@pytest.mark.parametrize(
    ("arguments", "options", "advice"),
    [
        (("compcat", 5), {}, "Did you mean compact"),
        (("compact", 0), {}, "the nearest is 1"),
        (("compact", 65), {}, "the nearest is 64"),
        (("compact", 5, 6), {}, "the nearest is 5"),
        (("compact", 5, 0), {}, "the nearest is 1"),
        (("compact", "5"), {}, "whole numbers"),
        (("compact", 5), {"key": KEY}, "takes no key"),
        (("perfect", 5), {"public_key": KEY}, "takes no public key"),
        (("perfect", 5, 3), {"privacy": 3}, "the nearest is privacy=2"),
        (("perfect", 5, 3), {"privacy": "much"}, "whole number from 0 to 2"),
        (("perfect", 5, 1), {"allow_weak": False}, "weak"),
        (("binary", 12), {}, "14 backends with code=15,5,7, or code=15,5,7 with segments=3"),
        (("binary", 7), {"code": "15,5,7"}, "the nearest is 14 backends"),
        (("binary", 7), {"code": "7,4,3"}, "8,4,4 or 15,5,7 or 24,12,8"),
        (("binary", 4), {"code": "8,4,4", "segments": 4}, "the nearest is segments=3"),
        (("binary", 7, 4), {}, "use 5"),
        (("sec", 5), {"cipher": "maybe"}, "true or false"),
        (("sec", 5), {"key": b"short"}, "32 random bytes"),
        (("sec", 5), {"key": "x" * 32}, "must be bytes"),
        (("vandermonde", 1), {}, "the nearest is 2"),
        (("vandermonde", 5, 3), {}, "use 5"),
        (("vandermonde", 5), {"split": 5}, "the nearest is split=4"),
    ],
)
def test_what_cannot_work_is_refused_with_what_would(arguments, options, advice):
    with pytest.raises(keylessfs.Error, match=advice):
        keylessfs.scheme(*arguments, **options)


def test_the_default_threshold_is_a_majority():
    assert [keylessfs.scheme("compact", n).threshold for n in (1, 2, 3, 4, 5)] == [1, 2, 2, 3, 3]


@pytest.mark.parametrize("name", ["compact", "perfect", "sec", "vandermonde"])
def test_the_most_backends_work(name):
    scheme = keylessfs.scheme(name, 64)
    lost = 64 - scheme.threshold
    assert scheme.decode([None] * lost + scheme.encode(KEY * 99)[lost:]) == KEY * 99


@pytest.mark.parametrize(
    ("name", "options"), [("sec", {}), ("sec", {"cipher": False}), ("svd", {})]
)
def test_with_a_key_all_the_shares_do_not_suffice(name, options):
    shares = keylessfs.scheme(name, 5, key=KEY, **options).encode(b"secret")
    assert keylessfs.scheme(name, 5, key=KEY, **options).decode(shares) == b"secret"
    for key in (None, KEY[::-1]):
        with pytest.raises(keylessfs.Error):
            keylessfs.scheme(name, 5, key=key, **options).decode(shares)


def test_any_buffer_is_data_and_anything_else_is_refused():
    scheme = keylessfs.scheme("compact", 3)
    for data in (bytearray(KEY), memoryview(KEY).cast("I"), memoryview(KEY)[::2]):
        assert scheme.decode([bytearray(s) for s in scheme.encode(data)]) == bytes(data)
    with pytest.raises(keylessfs.Error, match="must be bytes, not str"):
        scheme.encode("text")
    with pytest.raises(keylessfs.Error, match="put None in the place"):
        scheme.decode(scheme.encode(b"")[:2])


def test_vandermonde_compresses_so_that_its_input_looks_uniform():
    assert sum(map(len, keylessfs.scheme("vandermonde", 4).encode(bytes(100_000)))) < 1000


def test_importing_the_package_offers_little_and_loads_nothing_heavy():
    script = "import sys, keylessfs; print(keylessfs.__all__, 'numpy' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "['Error', 'scheme'] False"
