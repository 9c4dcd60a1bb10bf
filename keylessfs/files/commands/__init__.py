"""`ls`, `get` and `put`."""
