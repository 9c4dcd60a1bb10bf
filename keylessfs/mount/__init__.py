"""FUSE requests in, calls on the filesystem out; the daemon's life; its control socket."""
