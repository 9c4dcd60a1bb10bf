"""Arguments in, words and exit codes out.

Commands import the rest of the package only when they run, so that `--help` is instant.
"""

from keylessfs.cli.program import main

__all__ = ["main"]
