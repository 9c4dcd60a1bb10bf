"""`mount.keylessfs` and `umount.keylessfs`, which mount(8) and umount(8) run."""

import os
import pwd
import subprocess
import sys
from typing import Any, NoReturn

import click

from keylessfs.errors import UsageError

_MISUSED, _FAILED = 1, 32  # as mount(8) has them
_FLAGS = ("steal", "accept-rollback", "read-only", "shared")
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_EXAMPLE = """\b
Example, in /etc/fstab:
  /etc/keylessfs/vault.toml  /srv/vault  fuse.keylessfs  allow_other,nofail,_netdev  0 0
"""
_SETTINGS = {"help_option_names": ["-h", "--help"]}
_NO_MTAB = click.option("-n", "--no-mtab", is_flag=True, expose_value=False, help="Ignored.")
_TYPE = click.option("-t", "--types", metavar="TYPE", expose_value=False, help="Ignored.")
_VERBOSE = click.option("-v", "--verbose", is_flag=True, help="Print the command that is run.")
_NAMESPACE = click.option("-N", "--namespace", metavar="PATH", help="In this mount namespace.")


def translate(texts: tuple[str, ...], *, sloppy: bool) -> tuple[list[str], str | None]:
    """The flags of `keylessfs mount` that these options stand for, and the user to run it as."""
    from keylessfs.mount.options import Options

    flags, user = [], None
    for word in (word for text in texts for word in text.split(",")):
        key, _, value = word.partition("=")
        if word.replace("_", "-") in _FLAGS:
            flags.append(f"--{word.replace('_', '-')}")
        elif key in ("snapshot", "setuid") and not value:
            raise UsageError(f"the option {key} needs a name: {key}=NAME")
        elif key == "snapshot":
            flags.append(f"--snapshot={value}")
        elif key == "setuid":
            user = value
        elif key == "remount":
            raise UsageError("a volume can't be remounted. Unmount it, and mount it again.")
        elif key != "comment":
            try:
                Options.parse([word])
            except UsageError:
                if not sloppy:
                    raise
            else:
                flags += ["-o", word]
    return flags, user


def _run(
    arguments: list[str], namespace: str | None, user: str | None, *, verbose: bool, fake: bool
) -> int:
    # -P, because root may well be standing in a directory that others can write to.
    command = [sys.executable, "-P", "-m", "keylessfs", *arguments]
    if namespace:
        command = ["nsenter", f"--mount={namespace}", "--", *command]
    environment = {"PATH": _PATH, **os.environ}
    identity: dict[str, Any] = {}
    if user:
        try:
            account = pwd.getpwnam(user)
        except KeyError:
            raise UsageError(f"setuid names {user!r}, and there is no such user") from None
        environment = {k: v for k, v in environment.items() if not k.startswith("XDG_")}
        environment |= {"HOME": account.pw_dir, "USER": user, "LOGNAME": user}
        groups = os.getgrouplist(user, account.pw_gid)
        identity = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": groups}
    if verbose:
        click.echo(" ".join(["keylessfs", *arguments]))
    if fake:
        return 0
    code = subprocess.run(command, env=environment, check=False, **identity).returncode
    return {0: 0, 2: _MISUSED}.get(code, _FAILED)


@click.command(epilog=_EXAMPLE, context_settings=_SETTINGS)
@click.argument("config")
@click.argument("directory", metavar="DIR")
@click.option(
    "-o",
    "texts",
    multiple=True,
    metavar="OPTS",
    help="Those of `keylessfs mount -o`, and shared, snapshot=NAME, steal, accept_rollback, "
    "setuid=USER.",
)
@click.option("-s", "--sloppy", is_flag=True, help="Ignore unknown options.")
@click.option("-f", "--fake", is_flag=True, help="Check the options, and mount nothing.")
@_NO_MTAB
@_VERBOSE
@_NAMESPACE
@_TYPE
def mount(
    config: str,
    directory: str,
    texts: tuple[str, ...],
    sloppy: bool,
    fake: bool,
    verbose: bool,
    namespace: str | None,
) -> int:
    """Mount a volume for mount(8)."""
    flags, user = translate(texts, sloppy=sloppy)
    arguments = ["mount", *flags, "--", config, directory]
    return _run(arguments, namespace, user, verbose=verbose, fake=fake)


@click.command(epilog="\b\nExample:\n  umount /srv/vault", context_settings=_SETTINGS)
@click.argument("directory", metavar="DIR")
@click.option("-f", "--force", is_flag=True, help="Even if changes can't be stored.")
@click.option("-l", "--lazy", is_flag=True, help="Detach now; it is stored when no longer in use.")
@click.option("-r", "--read-only", is_flag=True, expose_value=False, help="Ignored.")
@_NO_MTAB
@_VERBOSE
@_NAMESPACE
@_TYPE
def umount(directory: str, force: bool, lazy: bool, verbose: bool, namespace: str | None) -> int:
    """Unmount a volume for umount(8), and return once everything is stored."""
    if lazy and not force:
        where = ["-N", namespace] if namespace else []
        return subprocess.run(["umount", "-icl", *where, "--", directory], check=False).returncode
    arguments = ["umount", *["--force"] * force, "--", directory]
    return _run(arguments, namespace, None, verbose=verbose, fake=False)


def _main(command: click.Command, name: str) -> NoReturn:
    try:
        sys.exit(command.main(prog_name=name, standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(_MISUSED)
    except click.Abort:
        sys.exit(_FAILED)
    except (UsageError, OSError) as error:
        click.echo(f"{name}: {error}", err=True)
        sys.exit(_MISUSED if isinstance(error, UsageError) else _FAILED)


def main_mount() -> NoReturn:
    _main(mount, "mount.keylessfs")


def main_umount() -> NoReturn:
    _main(umount, "umount.keylessfs")
