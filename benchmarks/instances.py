"""The paper's random problems."""

import numpy as np


def ellipsoids(
    rng: np.random.Generator, m: int, n: int, theta: float = 0.01, frobenius: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, matrices and radii of m ellipsoids that all hold the ball ‖x‖ ≤ theta.

    The paper's text sizes them by the spectral norm of Q, its code by the Frobenius norm.
    """
    A = rng.normal(size=(m, n, n))
    Q = A @ A.swapaxes(1, 2) + 10 * np.eye(n)
    centers = rng.uniform(-10, 10, (m, n))
    size = np.linalg.norm(Q, "fro" if frobenius else 2, (1, 2))
    return centers, Q, (theta + np.linalg.norm(centers, axis=1)) * np.sqrt(size)


def polyhedron(rng: np.random.Generator, k: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A and b of k inequalities A x ≤ b, which a random point meets with room to spare."""
    A = rng.normal(size=(k, n))
    return A, A @ rng.normal(size=n) + rng.uniform(0, 1, k)
