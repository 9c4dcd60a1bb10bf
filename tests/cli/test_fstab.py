import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from keylessfs.cli.fstab import translate
from keylessfs.errors import UsageError
from tests.real import LIMIT

CONTRIB = Path(__file__).parents[2] / "contrib"
ENTRY_POINTS = {
    "keylessfs": "keylessfs.cli import main",
    "mount.fuse.keylessfs": "keylessfs.cli.fstab import main_mount as main",
    "umount.fuse.keylessfs": "keylessfs.cli.fstab import main_umount as main",
}


@pytest.fixture
def programs(tmp_path):
    (folder := tmp_path / "programs").mkdir()
    for name, source in ENTRY_POINTS.items():
        (folder / name).write_text(f"#!{sys.executable}\nfrom {source}\nmain()\n")
        (folder / name).chmod(0o755)
    return folder


def need(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")


def run(*command, **keywords):
    return subprocess.run(command, capture_output=True, text=True, timeout=LIMIT, **keywords)


def test_fstab_options_become_flags():
    words = ("ro,snapshot=-a=b,comment=x", "accept_rollback,setuid=backup,allow_other")
    flags = ["-o", "ro", "--snapshot=-a=b", "--accept-rollback", "-o", "allow_other"]
    assert translate(words, sloppy=False) == (flags, "backup")
    assert translate(("odd,steal",), sloppy=True) == (["--steal"], None)
    for word in ("odd", "remount", "snapshot", "setuid="):
        with pytest.raises(UsageError):
            translate((word,), sloppy=False)


def test_the_helper_exits_as_mount_does(programs, tmp_path):
    helper = [programs / "mount.fuse.keylessfs", tmp_path / "none.toml", tmp_path]
    assert run(*helper, "-fnv", "-t", "fuse.keylessfs", "-o", "rw,nofail").returncode == 0
    assert run(*helper, "-o", "alow_other").returncode == 1
    failed = run(*helper)
    assert failed.returncode == 32 and "none.toml" in failed.stderr


def test_mount_and_umount_go_by_an_fstab(volume, programs, tmp_path):
    if run("unshare", "--mount", "true").returncode:
        pytest.skip("a private mount namespace needs root")
    (tmp_path / "the place").mkdir()
    line = f"{volume.config} {tmp_path}/the\\040place fuse.keylessfs nofail,_netdev,x-a.b=c 0 0\n"
    (tmp_path / "fstab").write_text(line)
    script = f"""
        mount -n -t tmpfs none /run
        mount -n --bind {programs} /sbin/
        trap 'umount -il "the place" 2>/dev/null || true' EXIT
        mount -T fstab -a
        mount -T fstab -a
        grep -c 'place.* fuse.keylessfs ' /proc/self/mountinfo
        echo stored > 'the place/file'
        umount 'the place'
        mount -T fstab -o ro "$PWD/the place"
        cat 'the place/file'
        touch 'the place/other' || echo refused
        umount 'the place'
    """
    result = run("unshare", "--mount", "sh", "-ec", script, cwd=tmp_path, env=volume.environment)
    assert (result.returncode, result.stdout) == (0, "1\nstored\nrefused\n"), result.stderr


@pytest.mark.parametrize("kind", ["system", "user"])
def test_systemd_finds_no_fault_in_the_units(kind, programs, tmp_path):
    need("systemd-analyze")
    for unit in (CONTRIB / "systemd" / kind).iterdir():
        text = unit.read_text().replace("=keylessfs ", f"={programs}/keylessfs ")
        (tmp_path / unit.name).write_text(text.replace("%h/.local/bin", str(programs)))
    units = [str(path).replace("@", "@vault") for path in tmp_path.glob("keylessfs*")]
    environment = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)}
    result = run("systemd-analyze", f"--{kind}", "verify", *units, env=environment)
    assert len(units) == 3 and result.returncode == 0 and "keylessfs" not in result.stderr


SHELLS = {
    "bash": 'eval "$(_KEYLESSFS_COMPLETE=bash_source keylessfs)"; COMP_WORDS=(keylessfs get --sn); '
    'COMP_CWORD=2; _keylessfs_completion keylessfs; echo "${COMPREPLY[@]}"',
    "zsh": "compdef() { :; }; _describe() { print -l -- $completions_with_descriptions; }; "
    'eval "$(_KEYLESSFS_COMPLETE=zsh_source keylessfs)"; '
    "words=(keylessfs get --sn); CURRENT=3; _keylessfs_completion",
    "fish": "_KEYLESSFS_COMPLETE=fish_source keylessfs | source; complete -C 'keylessfs get --sn'",
}


@pytest.mark.parametrize("shell", SHELLS)
def test_a_shell_completes_a_flag(shell, programs, tmp_path):
    need(shell)
    environment = {"PATH": f"{programs}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    result = run(shell, "-c", SHELLS[shell], env=environment)
    assert result.stdout.startswith("--snapshot"), result.stderr
