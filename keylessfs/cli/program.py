"""The `keylessfs` command, and how errors become messages and exit codes."""

import ctypes
import gc
import logging
import os
import resource
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

import keylessfs
from keylessfs.cli import files, fsck, init, mount, plan, schemes, snapshot, status, upkeep
from keylessfs.cli.terminal import Log
from keylessfs.errors import Error, UsageError

log = logging.getLogger("keylessfs")

_EXAMPLES = """\b
Example:
  keylessfs init vault.toml --backend ~/a --backend /media/usb/b --backend s3://bucket/c
  keylessfs mount vault.toml ~/vault
  keylessfs umount ~/vault
"""
_PR_SET_DUMPABLE = 4
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def _version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        from keylessfs import kernels

        click.echo(f"keylessfs {keylessfs.__version__} ({kernels.variant()} kernel)")
        context.exit()


@click.group(epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and the kernel variant.",
)
def program() -> None:
    """A filesystem kept as shares on n backends: any m give all back, fewer reveal nothing."""


for _command in (
    init.command,
    mount.mount,
    mount.umount,
    status.command,
    fsck.command,
    upkeep.gc,
    snapshot.group,
    upkeep.replace,
    upkeep.reshape,
    upkeep.refresh,
    files.ls,
    files.get,
    files.put,
    plan.command,
    schemes.command,
):
    program.add_command(_command)


def _keep_memory_off_the_disk() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":
        # A system that pipes its core dumps to a collector ignores that limit.
        ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def _keep_buffers() -> None:
    """Buffers of a few MiB come and go all the time.

    By default glibc hands each back to the kernel, and faulting its pages in again costs as much
    as coding them.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)


def run(arguments: Sequence[str]) -> int:
    failed, misused = (fsck.FAILED, fsck.MISUSED) if arguments[:1] == ["fsck"] else (1, 2)
    try:
        return program.main(arguments, "keylessfs", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return misused
    except Error as error:
        log.error("%s", error)
        return misused if isinstance(error, UsageError) else failed
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return failed
    except OSError as error:
        log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
        return failed
    except (click.Abort, KeyboardInterrupt, BaseExceptionGroup) as error:
        if isinstance(error, BaseExceptionGroup) and not error.subgroup(KeyboardInterrupt):
            return _crashed(error, failed)
        log.error("interrupted. Nothing is damaged; run it again to finish.")
        return 130
    except Exception as bug:
        return _crashed(bug, failed)


def _crashed(bug: BaseException, code: int) -> int:
    from keylessfs.bugs import report_bug

    report_bug("keylessfs", bug)
    return code


def main() -> NoReturn:
    _keep_memory_off_the_disk()
    _keep_buffers()
    gc.set_threshold(20_000, 20, 50)  # importing makes many objects, and hardly any garbage
    # No matrix here is large enough for threads, and their pool would not survive a fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(level=logging.ERROR, handlers=[Log()])
    log.setLevel(logging.INFO)
    code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:
        code = code or 1
    # A thread may still hang on a dead backend, and tearing a large cache down takes long.
    os._exit(code)
