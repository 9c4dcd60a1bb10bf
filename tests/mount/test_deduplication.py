import random
import subprocess
import sys

from tests.real import LIMIT

DATA = random.Random(1).randbytes(6_000_000)


def stored(volume):
    return sum(x.stat().st_size for backend in volume.backends for x in backend.glob("data/**/*"))


def test_put_cp_and_fsspec_share_what_any_of_them_stored(volume):
    (local := volume.folder / "local").write_bytes(DATA)
    volume.run("put", volume.config, local, "/put")
    before = stored(volume)
    assert before > len(DATA)
    with volume.mounted() as root:
        subprocess.run(["cp", local, root / "cp"], check=True, timeout=LIMIT)
        with (root / "pieces").open("wb", 0) as file:
            for at in range(0, len(DATA), 10_000):
                file.write(DATA[at : at + 10_000])
    script = (
        "import fsspec, sys; fsspec.filesystem('keyless', config=sys.argv[1]).put(*sys.argv[2:])"
    )
    command = [sys.executable, "-c", script, volume.config, local, "/fsspec"]
    subprocess.run(command, check=True, timeout=LIMIT, env=volume.environment)
    # A commit that falls into the middle of a chunk uploads its beginning.
    assert stored(volume) < 1.5 * before
    with volume.mounted() as root:
        (root / "put").unlink()
        volume.run("gc", volume.config, "--purge")
        assert [(root / x).read_bytes() == DATA for x in ("cp", "pieces", "fsspec")] == [True] * 3
    assert stored(volume) < 1.05 * before
