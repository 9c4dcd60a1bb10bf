"""Package metadata, and the build of every kernel in a baseline and an AVX2 variant."""

import ast
import os
import platform
import re
import shlex
import shutil
import subprocess
from pathlib import Path

from pythran.dist import PythranBuildExt, PythranExtension
from setuptools import find_packages, setup

GENERATED = Path("build/kernels")
EXPORT = re.compile(r"^# pythran export .*(?:\n#  +.*)*", re.MULTILINE)

VARIANTS = {"baseline": ["-O3"]}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS["avx2"] = ["-O3", "-mavx2"]

# Without these, GCC moves the XOR kernel's sums from registers to memory. Clang knows neither.
TUNING = {"xor": ["-fno-loop-unroll-and-jam", "-fno-tree-loop-distribute-patterns"]}


def accepted(flag: str) -> bool:
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    if shutil.which(compiler[0]) is None:
        raise SystemExit(f"keylessfs needs a C++ compiler, and {compiler[0]} is not installed.")
    trial = [*compiler, flag, "-Werror", "-fsyntax-only", "-xc++", os.devnull]
    return subprocess.run(trial, capture_output=True, check=False).returncode == 0


class StripTypes(ast.NodeTransformer):
    """Kernels are annotated for mypy, with names that Pythran can't import."""

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | None:
        return None if node.module in ("__future__", "typing", "numpy.typing") else node

    def visit_If(self, node: ast.If) -> ast.AST | None:
        return None if ast.unparse(node.test) == "TYPE_CHECKING" else self.generic_visit(node)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)


class BuildKernels(PythranBuildExt):
    """Keeps what it compiled, since pip builds in a new folder each time."""

    def build_extension(self, ext: PythranExtension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        kept = GENERATED / target.name
        source = GENERATED / f"{ext.name.rpartition('.')[2]}.py"
        if not self.force and kept.exists() and kept.stat().st_mtime > source.stat().st_mtime:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(kept, target)
        else:
            super().build_extension(ext)
            shutil.copy(target, kept)


def kernels() -> list[PythranExtension]:
    """One extension for each variant of each file in kernels/ that exports something."""
    GENERATED.mkdir(parents=True, exist_ok=True)
    extensions = []
    for path in sorted(Path("kernels").glob("*.py")):
        text = path.read_text()
        if not (exports := EXPORT.findall(text)):
            continue
        code = ast.unparse(StripTypes().visit(ast.parse(text)))
        tuning = [flag for flag in TUNING.get(path.stem, []) if accepted(flag)]
        for variant, target in VARIANTS.items():
            flags = [*target, *tuning]
            # Pythran writes its C++ beside the source, so each variant needs its own copy.
            copy = GENERATED / f"_{path.stem}_{variant}.py"
            content = "\n".join([f"# {' '.join(flags)}", *exports, code, ""])
            if not copy.exists() or copy.read_text() != content:
                copy.write_text(content)
            name = f"keylessfs.kernels.{copy.stem}"
            extensions.append(PythranExtension(name, [str(copy)], extra_compile_args=flags))
    return extensions


def version() -> str:
    text = Path("keylessfs/__init__.py").read_text()
    return str(re.findall(r'^__version__ = "(.+)"$', text, re.MULTILINE)[0])


README = Path("README.md")

setup(
    name="keylessfs",
    version=version(),
    description="A filesystem whose whole state is the shares on n backends",
    long_description=README.read_text() if README.exists() else "",
    long_description_content_type="text/markdown",
    python_requires=">=3.11",
    classifiers=[
        "Operating System :: POSIX :: Linux",
        "Programming Language :: Python :: 3.11",
        "Programming Language :: Python :: 3.12",
        "Programming Language :: Python :: 3.13",
        "Topic :: Security :: Cryptography",
        "Topic :: System :: Filesystems",
    ],
    packages=[
        *find_packages(include=["keylessfs", "keylessfs.*"]),
        "keylessfs.kernels",
        "keylessfs.backends",
        *(f"keylessfs.backends.{name}" for name in find_packages("backends")),
    ],
    package_dir={
        "keylessfs": "keylessfs",
        "keylessfs.kernels": "kernels",
        "keylessfs.backends": "backends",
    },
    package_data={"keylessfs": ["py.typed"]},
    data_files=[("share/man/man1", ["contrib/man/keylessfs.1"])],
    ext_modules=kernels(),
    cmdclass={"build_ext": BuildKernels},
    install_requires=[
        "blake3>=1",
        "botocore>=1.35",
        "click>=8.1",
        "cryptography>=47",
        "fsspec>=2024.2",
        "httpcore>=1.0.9",
        "msgspec>=0.19",
        "numpy>=2",
        "outcome>=1.3",
        "paramiko>=3.4",
        "pathspec>=0.12",
        # mount/handshake.py and mount/request_loop.py rest on how it works inside.
        "pyfuse3>=3.5,<3.6; sys_platform == 'linux'",
        "sortedcontainers>=2.4",
        "tomlkit>=0.13",
        "tqdm>=4.66",
        "trio>=0.27",
        "urllib3>=2.2",
        "zstandard>=0.23",
    ],
    extras_require={
        "plot": ["matplotlib>=3.8"],
        "dev": [
            "build",
            "distributed",
            "hypothesis",
            "import-linter>=2.18",
            "matplotlib>=3.8",
            "mypy",
            "pandas",
            "pyarrow",
            "pytest",
            "pytest-timeout",
            "pytest-trio",
            "pytest-xdist>=3.2",
            "reedsolo",
            "ruff",
            "types-paramiko",
            "zarr>=3",
        ],
    },
    entry_points={
        "console_scripts": [
            "keylessfs = keylessfs.cli:main",
            "mount.keylessfs = keylessfs.cli.fstab:main_mount",
            "umount.keylessfs = keylessfs.cli.fstab:main_umount",
        ],
        "fsspec.specs": ["keyless = keylessfs.files.spec:KeylessFileSystem"],
    },
)
