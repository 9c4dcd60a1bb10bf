"""The `svd` scheme: a matrix stored as its factors."""
