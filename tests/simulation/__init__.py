"""The whole stack below FUSE, on fake backends and a fake clock, driven by one seed."""
