"""The README's commands work as written, and the manual's links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real import is_mounted

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text()
SETTING_UP, FIRST_STEPS = re.findall(r"```sh\n(.*?)```", README, re.S)


def shell(script, scratch):
    return subprocess.run(
        ["bash", "-ec", script],
        cwd=ROOT,
        env=scratch.environment | {"TMPDIR": str(scratch.folder)},
        capture_output=True,
        text=True,
        timeout=280,
    )


def test_the_first_steps_give_the_file_back(scratch):
    script = FIRST_STEPS.replace(
        ". .venv/bin/activate", f'PATH="{Path(sys.executable).parent}:$PATH"'
    )
    try:
        done = shell(script, scratch)
    finally:
        if is_mounted(scratch.home / "vault"):
            scratch.run("umount", "--force", scratch.home / "vault")
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(README)


@pytest.mark.parametrize("arguments", ["", "--s3 docs", "--remote docs"])
def test_the_demo_gets_its_tree_back(scratch, arguments):
    setup, demo = (line.partition("#")[0] for line in SETTING_UP.splitlines())
    assert (ROOT / setup.strip()).exists()  # it has run, or these tests could not
    done = shell(f"{demo} {arguments}", scratch)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "2 of 5 backends answer, and 3 are needed" in done.stderr
    assert "The trees are identical." in done.stdout
    assert done.stdout.count(": identical") == (10 if "--remote" in arguments else 0)


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda x: x.name
)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
