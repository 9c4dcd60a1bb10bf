"""Inodes, directories, extents and extended attributes: a filesystem that needs no kernel."""
