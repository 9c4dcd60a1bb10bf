"""The lease, which lets one writer in at a time."""
