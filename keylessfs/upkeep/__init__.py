"""Work on a whole volume: heal, fsck, gc, snapshots, replace, reshape, refresh."""
