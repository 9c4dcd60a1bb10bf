"""The `-o` options, and whether this machine can mount at all."""

import difflib
import importlib
import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from keylessfs.control.mount_table import SUBTYPE
from keylessfs.errors import Error, UsageError

_FOR_THE_KERNEL = {
    *("allow_other", "allow_root", "auto_unmount", "suid", "nosuid", "dev", "nodev", "exec"),
    *("noexec", "sync", "async", "dirsync", "noatime"),
}
# mount(8) and systemd pass these on, and reads never change a time here.
_NOT_OURS = {
    *("defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "nofail"),
    *("_netdev", "default_permissions", "atime", "relatime", "norelatime", "strictatime"),
    *("nodiratime", "lazytime", "rw", ""),
}
_LABELS = ("context=", "fscontext=", "defcontext=", "rootcontext=")


@dataclass(frozen=True)
class Options:
    read_only: bool
    kernel: frozenset[str]

    @classmethod
    def parse(cls, texts: Iterable[str]) -> "Options":
        words = [word.strip() for text in texts for word in text.split(",")]
        kernel: set[str] = set()
        for word in words:
            if word in _FOR_THE_KERNEL or (word.startswith(_LABELS) and word.isascii()):
                kernel -= {word.removeprefix("no"), f"no{word}"}  # the later one wins
                kernel.add(word)
            elif word not in {*_NOT_OURS, "ro"} and not word.startswith(("x-", "X-", "user=")):
                guess = difflib.get_close_matches(word, [*_FOR_THE_KERNEL, "ro"], 1)
                hint = f"Did you mean {guess[0]}?" if guess else "See `keylessfs mount --help`."
                raise UsageError(f"there is no mount option {word!r}. {hint}")
        modes = [word for word in words if word in ("ro", "rw")]
        return cls(modes[-1:] == ["ro"], frozenset(kernel))

    def for_fuse(self, config: Path, *, read_only: bool) -> set[str]:
        # The config's path as the source lets `mount -a` see that its fstab line is mounted.
        source = str(config.absolute())
        plain = source.isascii() and source.isprintable() and not {",", "\\"} & set(source)
        fixed = {"default_permissions", "noatime", f"subtype={SUBTYPE}"}
        fixed.add(f"fsname={source if plain else SUBTYPE}")
        return {*fixed, *self.kernel, *(["ro"] if read_only else [])}


def require_fuse() -> None:
    other_way = "`keylessfs ls`, `get` and `put` work without FUSE."
    try:
        importlib.import_module("pyfuse3")
    except ImportError as error:
        raise Error(
            f"mounting needs Linux, libfuse 3 and pyfuse3 ({error}). "
            f"Install the fuse3 package, then keylessfs again. {other_way}"
        ) from None
    if not os.path.exists("/dev/fuse"):
        raise Error(
            "/dev/fuse is missing. Run `sudo modprobe fuse`, or start the container with "
            f"`--device /dev/fuse --cap-add SYS_ADMIN`. {other_way}"
        )
    if os.geteuid() and not shutil.which("fusermount3"):
        raise Error(f"fusermount3 is missing. Install the fuse3 package. {other_way}")
