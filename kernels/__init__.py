"""The hot loops, compiled by Pythran.

Each file here with a `pythran export` line is built as `_NAME_baseline` and, on x86-64,
`_NAME_avx2`. Get one with `load`: importing the source would run it interpreted.
"""

import functools
import importlib
import os
from types import ModuleType

from numpy._core._multiarray_umath import __cpu_features__

from keylessfs.errors import Error


def variants() -> list[str]:
    """The variants that this processor can run, fastest first."""
    return ["avx2", "baseline"] if __cpu_features__.get("AVX2") else ["baseline"]


def variant() -> str:
    """The variant in use: the fastest, unless KEYLESSFS_KERNEL names another."""
    usable = variants()
    chosen = os.environ.get("KEYLESSFS_KERNEL") or usable[0]
    if chosen not in usable:
        raise Error(
            f"KEYLESSFS_KERNEL is {chosen!r}, but this processor runs only "
            f"{' and '.join(usable)}. Unset it, or name one of those."
        )
    return chosen


def load(name: str) -> ModuleType:
    """The compiled form of kernels/NAME.py."""
    return _compiled(name, variant())


@functools.cache
def _compiled(name: str, variant: str) -> ModuleType:
    try:
        return importlib.import_module(f"{__name__}._{name}_{variant}")
    except ImportError as error:
        raise Error(
            f"the {variant} build of the {name} kernel can't be loaded ({error}). "
            "Install a C++ compiler, then install keylessfs again with pip."
        ) from error
