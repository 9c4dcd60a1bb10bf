"""Files without FUSE."""
