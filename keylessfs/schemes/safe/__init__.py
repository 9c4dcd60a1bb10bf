"""The `safe` scheme: a secret Goppa code."""
