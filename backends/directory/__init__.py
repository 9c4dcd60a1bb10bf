"""A backend in a directory of this machine."""
