"""How many backends must hold a commit before it counts."""


def write_quorum(shares: int, threshold: int) -> int:
    """Enough to read back; a majority, so that two writers meet; and a spare where one is left."""
    return max(threshold, shares // 2 + 1, min(threshold + 1, shares - 1))


def least_quorum(shares: int, threshold: int) -> int:
    """The lowest that any config can set."""
    return max(threshold, shares // 2 + 1)
