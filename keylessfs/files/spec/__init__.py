"""The fsspec filesystem, `keyless://`."""

# Pickles and the entry point name the class here.
from keylessfs.files.spec.filesystem import KeylessFileSystem

__all__ = ["KeylessFileSystem"]
