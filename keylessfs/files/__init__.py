"""Files without FUSE: ls, get and put, and the fsspec filesystem."""
