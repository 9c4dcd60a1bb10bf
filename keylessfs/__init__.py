"""keylessfs: a filesystem whose whole state is the shares on n backends."""

__version__ = "0.1.0"
