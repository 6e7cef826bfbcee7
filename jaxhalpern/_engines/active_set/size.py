"""The limits of the dense methods."""

from jaxhalpern._plumbing.arrays import MAX_ENTRIES

MAX_DIMENSION = 4096
"""The active-set method takes some multiple of the cube of this for each anchor."""


def dimension(k: int, m: int, n: int) -> int:
    """The order of the square matrices for k rows and m quadrics in n variables."""
    return n if m else min(k, n)


def dense_entries(k: int, m: int, n: int) -> int:
    """The size of the constraints as dense arrays."""
    return k * n + m * n * n


def fits(k: int, m: int, n: int) -> bool:
    """Whether the dense method is within its limits."""
    return dimension(k, m, n) <= MAX_DIMENSION and dense_entries(k, m, n) <= MAX_ENTRIES


def check_size(k: int, m: int, n: int) -> None:
    """Refuse a problem that would exhaust the memory, or take hours."""
    if not fits(k, m, n):
        raise ValueError(
            f"{k:,} linear and {m:,} quadratic constraints in {n:,} variables are too large "
            f"for a dense method (Newton, ThreePM or one Polyhedron), whose limits are "
            f"matrices of order {MAX_DIMENSION:,} and {MAX_ENTRIES:,} entries in all. Use "
            "RestartedHalpern(), with sets such as Box, Ball, Block or a stack of Halfspace."
        )
