"""keylessfs: a filesystem whose whole state is the shares on n backends."""
