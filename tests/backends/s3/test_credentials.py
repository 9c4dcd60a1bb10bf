"""Keys that expire, and credential processes that wait for the user."""

import datetime
import json
import shlex
from pathlib import Path

import pytest
import trio

from keylessfs.backends import BackendError
from tests.backends.s3.test_access import CHAIN, KEYS, write_config
from tests.s3.server import ACCESS_KEY, SECRET_KEY


class Process:
    """The default profile's `credential_process`, which waits until it is given an answer."""

    def __init__(self, folder):
        self._runs, self._answer = folder / "runs", folder / "answer"
        self._runs.touch()
        script = (
            f"cd {shlex.quote(str(folder))}; echo >>runs; "
            "for _ in $(seq 1000); do [ -e answer ] && break; sleep 0.02; done; cat answer"
        )
        write_config(f"[default]\ncredential_process = sh -c {shlex.quote(script)}\n")

    @property
    def runs(self):
        return len(self._runs.read_text())

    def answer(self, key=ACCESS_KEY, seconds=None, version=1):
        fields = {"Version": version, "AccessKeyId": key, "SecretAccessKey": SECRET_KEY}
        if seconds:
            end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=seconds)
            fields["Expiration"] = end.isoformat()
        draft = self._answer.with_name("draft")
        draft.write_text(json.dumps(fields))
        draft.rename(self._answer)

    def withhold(self):
        self._answer.unlink()


@pytest.fixture
def process(tmp_path):
    return Process(tmp_path)


async def prompts(backend, count):
    while backend.traffic.prompts < count:
        await trio.sleep(0.01)


async def test_the_users_time_is_no_timeout_and_one_answer_serves_all(open_bucket, process):
    backend = open_bucket(timeout=0.5, **CHAIN)
    async with trio.open_nursery() as nursery:
        for name in "abc":
            nursery.start_soon(backend.put, f"data/{name}", b"x")
        await prompts(backend, 3)
        await trio.sleep(0.7)
        process.answer()
    assert (process.runs, backend.traffic.prompts) == (1, 0)
    assert await backend.size("data/c") == 1


async def test_a_prompt_that_fails_is_not_repeated_for_each_waiting_request(open_bucket, process):
    backend = open_bucket(**CHAIN)

    async def fail():
        with pytest.raises(BackendError, match="cannot get credentials"):
            await backend.put("data/a", b"x")

    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(fail)
        await prompts(backend, 5)
        process.answer(version=0)
    assert (process.runs, backend.traffic.prompts) == (1, 0)
    process.answer()
    await backend.put("data/a", b"x")


async def test_short_lived_keys_are_asked_for_only_as_they_end(open_bucket, process):
    process.answer(seconds=61.5)
    backend = open_bucket(**CHAIN)
    for _ in range(3):
        await backend.put("data/a", b"x")
    assert process.runs == 1
    process.withhold()
    await trio.sleep(1.5)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(backend.put, "data/a", b"x")
        await prompts(backend, 1)
        process.answer(seconds=600)
    await backend.put("data/a", b"x")
    assert process.runs == 2


async def test_a_process_is_run_again_when_its_keys_stop_working(open_bucket, process, proxy):
    process.answer()
    backend = open_bucket(**CHAIN)
    await backend.put("data/a", b"x")
    proxy.fail(400, "ExpiredToken", match=ACCESS_KEY, times=100)
    proxy.fail(200, body="y", match="Credential=renewed/")
    process.answer("renewed")
    assert await backend.get("data/a", 0, 1) == b"y"
    assert process.runs == 2


async def test_keys_that_never_worked_do_not_prompt_for_every_request(open_bucket, process):
    process.answer("mistyped")
    backend = open_bucket(**CHAIN)
    for _ in range(3):
        with pytest.raises(BackendError, match="unknown access key"):
            await backend.put("data/a", b"x")
    assert process.runs == 1


@pytest.mark.parametrize(
    "refusal", [(400, "ExpiredToken"), (403, "InvalidAccessKeyId"), (403, "AccessDenied")]
)
@pytest.mark.parametrize("in_time", [True, False])
async def test_new_keys_in_the_credentials_file_are_picked_up(open_bucket, proxy, refusal, in_time):
    write_config("")
    file = Path.home() / ".aws/credentials"
    file.write_text("[offsite]\naws_access_key_id = old\naws_secret_access_key = old\n")
    backend = open_bucket(profile="offsite", **CHAIN)
    proxy.fail(200, headers={"ETag": "1"}, match="Credential=old/")
    proxy.fail(*refusal, match="Credential=old/", times=100)
    await backend.put("data/a", b"x")
    if not in_time:
        with pytest.raises(BackendError, match='profile "offsite"'):
            await backend.put("data/a", b"x")
    file.write_text(f"[offsite]\n{KEYS}")
    async with trio.open_nursery() as nursery:
        for name in "abcdefgh":
            nursery.start_soon(backend.put, f"data/{name}", b"new")
    assert await backend.get("data/a", 0, 3) == b"new"
