"""The socket by which a command hands its work to a running mount. Needs no FUSE."""
