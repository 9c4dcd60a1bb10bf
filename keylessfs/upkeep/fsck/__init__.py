"""Check a volume, and repair it."""
