"""Deduplication: a chunk that a live file already holds is shared, and not stored again."""
