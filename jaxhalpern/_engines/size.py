"""The limits of the dense methods."""

from jaxhalpern._plumbing.arrays import MAX_ENTRIES
from jaxhalpern._plumbing.platforms import has_kernels

MAX_DIMENSION = 4096
"""The active-set method takes some multiple of the cube of this for each anchor."""

# Up to these sizes one kernel took at most half the time of the batched method.
_KERNEL_DIMENSIONS, _KERNEL_ENTRIES, _KERNEL_ROWS = 32, 2**14, 1024
_FEW_DIMENSIONS = 16


def dimension(k: int, m: int, n: int) -> int:
    """The order of the square matrices for k rows and m quadrics in n variables."""
    return n if m else min(k, n)


def dense_entries(k: int, m: int, n: int) -> int:
    """The size of the constraints as dense arrays."""
    return k * n + m * n * n


def fits(k: int, m: int, n: int) -> bool:
    """Whether the dense method is within its limits."""
    return dimension(k, m, n) <= MAX_DIMENSION and dense_entries(k, m, n) <= MAX_ENTRIES


def fits_a_kernel(k: int, m: int, n: int) -> bool:
    """Whether the active-set method is fastest as one kernel. Else it may have a smaller frame."""
    small = max(m, n) <= _KERNEL_DIMENSIONS and k + m <= _KERNEL_ROWS
    small &= (k + m) * n <= _KERNEL_ENTRIES
    return small and n <= max(k + m, _FEW_DIMENSIONS) and has_kernels()


def check_size(k: int, m: int, n: int) -> None:
    """Refuse a problem that would exhaust the memory, or take hours."""
    if not fits(k, m, n):
        raise ValueError(
            f"{k:,} linear and {m:,} quadratic constraints in {n:,} variables are too large "
            f"for a dense method (Newton, ThreePM or one Polyhedron), whose limits are "
            f"matrices of order {MAX_DIMENSION:,} and {MAX_ENTRIES:,} entries in all. Use "
            "RestartedHalpern(), with sets such as Box, Ball, Block or a stack of Halfspace."
        )
