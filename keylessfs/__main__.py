"""`python -m keylessfs`."""

from keylessfs.cli import main

main()
