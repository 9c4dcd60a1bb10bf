"""The way from a change to an acknowledged commit."""
