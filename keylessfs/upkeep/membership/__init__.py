"""init, replace, reshape and refresh: which backends hold the volume, and how."""
