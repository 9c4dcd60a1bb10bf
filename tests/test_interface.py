"""Names that scripts and programs rely on. Add to these lists; never change or remove."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import click
import fsspec

import keylessfs
from keylessfs.cli import fstab
from keylessfs.cli.program import program
from keylessfs.config import keys
from keylessfs.files import spec

# A flag that ends in = takes a value.
COMMANDS = {
    "keylessfs": "--version",
    "keylessfs init": "CONFIG --backend= --threshold= --scheme= --option= --allow-weak",
    "keylessfs mount": "CONFIG DIRECTORY -f|--foreground --read-only --shared --snapshot= --steal "
    "--accept-rollback -o=",
    "keylessfs umount": "DIRECTORY --force --no-wait",
    "keylessfs status": "CONFIG --json",
    "keylessfs fsck": "CONFIG --repair --salvage --quick --sample= --json",
    "keylessfs gc": "CONFIG --dry-run --purge --force",
    "keylessfs snapshot": "",
    "keylessfs snapshot create": "CONFIG [NAME]",
    "keylessfs snapshot prune": "CONFIG --keep-last= --keep-hourly= --keep-daily= --keep-weekly= "
    "--keep-monthly= --keep-yearly= --dry-run",
    "keylessfs snapshot diff": "CONFIG NAME [LATER] --json",
    "keylessfs snapshot delete": "CONFIG NAME",
    "keylessfs snapshot restore": "CONFIG NAME",
    "keylessfs snapshot list": "CONFIG --json",
    "keylessfs replace": "CONFIG BACKEND NEW_URL",
    "keylessfs reshape": "CONFIG --add= --remove= --threshold= --scheme= --option= --allow-weak",
    "keylessfs refresh": "CONFIG",
    "keylessfs ls": "CONFIG [PATH] -l|--long -R|--recursive --snapshot= --json -0|--null",
    "keylessfs get": "CONFIG PATH LOCAL --snapshot= --update --delete --exclude= "
    "--exclude-from= --dry-run",
    "keylessfs put": "CONFIG LOCAL PATH --update --delete --exclude= --exclude-from= "
    "--dry-run --no-wait",
    "keylessfs plan": "--backends= --scheme= --threshold= --option= --risk= --nines= "
    "--vector= --key-risk= --uptime= --draw-region= --draw-nines= "
    "--json",
    "keylessfs schemes": "--backends=",
    "mount.keylessfs": "CONFIG DIRECTORY -o= -s|--sloppy -f|--fake -n|--no-mtab "
    "-v|--verbose -N|--namespace= -t|--types=",
    "umount.keylessfs": "DIRECTORY -f|--force -l|--lazy -r|--read-only -n|--no-mtab "
    "-v|--verbose -N|--namespace= -t|--types=",
}


def spelling(parameter):
    if isinstance(parameter, click.Argument):
        return parameter.name.upper() if parameter.required else f"[{parameter.name.upper()}]"
    return "|".join(parameter.opts + parameter.secondary_opts) + "=" * (not parameter.is_flag)


def usages(name, command):
    yield name, " ".join(map(spelling, command.params))
    for word, inner in getattr(command, "commands", {}).items():
        yield from usages(f"{name} {word}", inner)


def test_commands_arguments_and_flags():
    roots = {"keylessfs": program, "mount.keylessfs": fstab.mount, "umount.keylessfs": fstab.umount}
    assert dict(usage for root in roots.items() for usage in usages(*root)) == COMMANDS


def test_config_keys():
    assert set(keys.volume(Path())) == {
        *("id", "threshold", "scheme", "allow_weak", "key_file", "public_key_file"),
        *("privacy", "code", "segments", "cipher", "split", "length", "errors", "noise"),
    }
    assert set(keys.backend(Path())) == {
        *("url", "name", "mountpoint", "timeout", "endpoint", "region", "profile"),
        *("access_key_env", "secret_key_env", "ca_file", "instance_metadata", "addressing"),
        "read_last",
        "ssh_command",
    }
    assert set(keys.SNAPSHOTS) == {
        *("every", "keep_last", "keep_hourly", "keep_daily", "keep_weekly", "keep_monthly"),
        "keep_yearly",
    }
    assert set(keys.MOUNT) == {
        *("cache_size", "commit_interval", "compression", "write_quorum", "poll_interval"),
        "deduplication",
        *("disk_cache", "patience", "upload_limit", "download_limit"),
        "shared",
    }


def parameters(function):
    return " ".join(inspect.signature(function).parameters)


def test_python_names():
    assert keylessfs.__all__ == ["Error", "scheme"]
    assert parameters(keylessfs.scheme) == "name shares threshold key public_key allow_weak options"
    sharing = keylessfs.scheme("perfect", 5)
    assert {name for name in dir(sharing) if not name.startswith("_")} == {
        "shares",
        "threshold",
        "name",
        "encode",
        "options",
        "decode",
        "secrecy",
    }


def test_the_fsspec_filesystem_adds_no_names_to_those_of_fsspec():
    found = fsspec.get_filesystem_class("keyless")
    assert (found, spec.__all__) == (spec.KeylessFileSystem, ["KeylessFileSystem"])
    assert parameters(found.__init__) == "self config snapshot asynchronous"
    assert all(x.startswith("_") for x in set(dir(found)) - set(dir(fsspec.AbstractFileSystem)))


def test_help_loads_nothing_heavy():
    code = "import sys, keylessfs.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).split()
    assert not {"numpy", "trio", "fsspec", "pyfuse3", "botocore", "cryptography"} & set(loaded)


def test_a_filesystem_that_the_first_release_pickled_still_loads(tmp_path):
    config = tmp_path / "v.toml"
    config.write_text('[[backend]]\nurl = "a"\n')
    stored = b"ckeylessfs.files.spec\nKeylessFileSystem\np0\n(V%s\np1\nVmonday\np2\ntp3\nRp4\n."
    loaded = pickle.loads(stored % bytes(config))
    assert loaded.__reduce__() == (spec.KeylessFileSystem, (str(config), "monday"))
