import dataclasses
import errno
import itertools
import stat
from contextlib import suppress

import pytest
import trio

from keylessfs import config as configs
from keylessfs.backends.directory import durable_write
from keylessfs.errors import Error
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.store.connection import Connection
from keylessfs.upkeep import access
from keylessfs.upkeep.membership import initialization
from keylessfs.upkeep.membership.initialization import found
from tests.damage import Files

THREE = ["--backend", "a", "--backend", "b", "--backend", "c"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ([], 2, "--backend"),
        ([*THREE, "--backend", "./a/"], 2, "one place"),
        ([*THREE, "--backend", "a/inside"], 2, "inside"),
        ([*THREE, "--backend", "ftp://elsewhere"], 2, "s3://"),
        ([*THREE, "--backend", "plain/d"], 1, "plain"),
        ([*THREE, "--threshold", "4"], 2, "threshold"),
        ([*THREE, "--threshold", "1"], 2, "--allow-weak"),
        ([*THREE, "--scheme", "perfetc"], 2, "perfect"),
        ([*THREE, "--scheme", "svd"], 2, "--allow-weak"),
        ([*THREE, "--option", "key_file=key"], 2, "key"),
        ([*THREE, "--scheme", "sec", "--option", "key_file=a/key"], 2, "lies in backend a"),
        ([*THREE, "--scheme", "sec", "--option", "key_file=volume.toml"], 2, "different files"),
    ],
)
def test_a_refusal_is_short_and_leaves_nothing_behind(scratch, arguments, code, words):
    (scratch.folder / "plain").write_text("a file")
    refusal = scratch.run("init", "volume.toml", *arguments, expect=code).stderr
    assert words in refusal and refusal.count("keylessfs:") == 1 and refusal.count("\n") <= 4
    assert sorted(path.name for path in scratch.folder.iterdir()) == ["home", "plain"]


def test_neither_a_config_nor_a_volume_is_ever_overwritten(volume):
    bare = volume.config_of(volume.backends)
    before = dict(Files(volume.folder))
    assert "exists" in volume.run("init", volume.config, *THREE, expect=1).stderr
    assert "never overwrites" in volume.run("init", volume.config, expect=1).stderr
    assert "never overwrites" in volume.run("init", bare, expect=1).stderr
    assert "b0" in volume.run("init", "new.toml", *THREE, "--backend", "b0", expect=1).stderr
    keyed = ["--backend", "b0", "--scheme", "sec", "--option", "key_file=key"]
    assert "never overwrites" in volume.run("init", "new.toml", *THREE, *keyed, expect=1).stderr
    assert dict(Files(volume.folder)) == before and not (volume.folder / "a").exists()


def test_a_config_of_the_users_gets_an_id_and_keeps_its_comments(scratch):
    backends = "".join(f'[[backend]]\nurl = "{x}"  # disk {x}\n' for x in "abcd")
    scratch.config.write_text(f"# mine\n[volume]\nthreshold = 2\n{backends}")
    scratch.run("init", scratch.config)
    status = scratch.json("status", scratch.config)
    assert (status["threshold"], status["shares"]) == (2, 4)
    text = scratch.config.read_text()
    assert status["id"] in text and "# mine" in text and text.count("# disk") == 4


@pytest.mark.parametrize("failing", range(3, 9))
async def test_an_init_that_fails_midway_blocks_no_second_try(tmp_path, monkeypatch, failing):
    places = tuple(configs.locate(name, tmp_path) for name in "abc")
    config = configs.Config(tmp_path / "volume.toml", places)
    config = dataclasses.replace(config, scheme="sec", key_file=tmp_path / "key")
    write, puts = durable_write.write_file, iter(range(100))

    def write_or_fail(*arguments):
        if next(puts) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(durable_write, "write_file", write_or_fail)
    try:
        await found(config, write_config=True)
    except Error:
        assert not config.path.exists()
        await found(config, write_config=True)
    assert next(puts) > failing and configs.load(config.path).id
    assert stat.S_IMODE(config.key_file.stat().st_mode) == 0o600


def keyed_config(tmp_path, name):
    places = tuple(configs.locate(f"{name}-{x}", tmp_path) for x in "abc")
    config = configs.Config(tmp_path / name / "volume.toml", places)
    config.path.parent.mkdir()
    return dataclasses.replace(config, scheme="sec", key_file=tmp_path / "key")


@pytest.mark.parametrize("same", [False, True])
async def test_of_two_at_once_each_that_succeeds_leaves_a_volume_that_opens(tmp_path, same):
    first, made = keyed_config(tmp_path, "first"), []

    async def init(config):
        with suppress(Error):
            made.append((config.path, (await found(config, write_config=True)).id))

    async with trio.open_nursery() as nursery:
        for config in first, first if same else keyed_config(tmp_path, "second"):
            nursery.start_soon(init, config)
    assert made
    for path, volume in made:
        config = configs.load(path)
        async with open_filesystem(access.backends_of(config), access.settings_of(config)):
            assert config.id == volume


async def test_one_that_fails_leaves_the_key_file_since_another_may_use_it(tmp_path, monkeypatch):
    second = keyed_config(tmp_path, "second")

    async def fail_after_another(*_):
        monkeypatch.undo()
        await found(second, write_config=True)
        raise Error("a backend has failed")

    monkeypatch.setattr(initialization, "create_filesystem", fail_after_another)
    with pytest.raises(Error, match="has failed"):
        await found(keyed_config(tmp_path, "first"), write_config=True)
    assert second.key_file.exists()


def rival_configs(tmp_path):
    places = tuple(configs.locate(name, tmp_path) for name in "abc")
    for folder in "first", "second":
        (tmp_path / folder).mkdir()
        yield configs.Config(tmp_path / folder / "volume.toml", places)


@pytest.mark.parametrize("same_machine", [True, False])
@pytest.mark.parametrize("stalled", range(9))
async def test_one_that_stalls_never_overwrites_a_volume_made_from_another_folder(
    tmp_path, monkeypatch, stalled, same_machine
):
    (first, second), made = rival_configs(tmp_path), []
    put, puts = Connection._storing, itertools.count()

    async def init(config):
        with suppress(Error):
            await found(config, write_config=True)
            made.append(configs.load(config.path))

    async def stall_and_put(*arguments):
        if next(puts) == stalled:
            if not same_machine:
                monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "elsewhere"))
            await init(second)
        return await put(*arguments)

    monkeypatch.setattr(Connection, "_storing", stall_and_put)
    await init(first)
    if not made:
        await init(first)  # each saw the other, and gave way
    (config,) = made
    for pair in itertools.combinations(config.backends, 2):
        backends = access.backends_of(dataclasses.replace(config, backends=pair))
        async with open_filesystem(backends, access.settings_of(config)):
            pass
    assert not list(tmp_path.glob("?/keylessjoin"))


async def test_one_that_was_killed_blocks_no_second_try_and_says_how_to_go_on_elsewhere(
    tmp_path, monkeypatch
):
    first, second = rival_configs(tmp_path)

    async def die(*_):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(initialization, "create_filesystem", die)
        with pytest.raises(SystemExit):
            await found(first, write_config=True)
    with monkeypatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path / "elsewhere"))
        with pytest.raises(Error, match="delete the folder keylessjoin"):
            await found(second, write_config=True)
    assert not second.path.exists()
    await found(configs.load(first.path, new=True), write_config=False)
    assert not list(tmp_path.glob("?/keylessjoin"))
