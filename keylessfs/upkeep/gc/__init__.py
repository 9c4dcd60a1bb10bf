"""Find what is dead, and have the volume free it."""
