"""Each solver as a function from a batch of anchors to their projections.

An entry takes a problem, and does all set-up that anchors can share before it returns.
It gives None for a problem that the solver cannot take.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxhalpern as jh
from benchmarks.reference import clarabel_solver, conic_form


class Problem(NamedTuple):
    """Rows (A, b) or ellipsoids (centers, Q, radii), and whether to differentiate."""

    rows: tuple | None = None
    ellipsoids: tuple | None = None
    gradient: bool = False

    def sets(self, dtype=float):
        arrays = (np.asarray(a, dtype) for a in self.rows or self.ellipsoids)
        return jh.Polyhedron(*arrays) if self.rows else jh.Ellipsoid(*arrays)

    def conic(self):
        """G, h and the sizes of the second-order cones."""
        if self.rows:
            return *self.rows, []
        m, n = self.ellipsoids[0].shape
        return *conic_form(*self.ellipsoids), [n + 1] * m


def _compiled(problem, project, *data):
    """`project(anchors, *data)`, with the data as arguments, and the gradient if wanted."""

    def with_gradient(anchors, *data):
        values, pull_back = jax.vjp(lambda anchors: project(anchors, *data), anchors)
        return values, pull_back(jnp.cos(values))

    function, data = jax.jit(with_gradient if problem.gradient else project), jax.device_put(data)
    return lambda anchors: function(anchors, *data)


def ours(problem, dtype=np.float64):
    return _compiled(problem, lambda x, sets: jh.project(x, sets), problem.sets(dtype))


def moreau(problem):
    import moreau.jax

    G, h, cones = problem.conic()
    G, n = sparse.csr_matrix(G), G.shape[1]
    kinds = moreau.Cones(so_cone_dims=cones) if cones else moreau.Cones(num_nonneg_cones=len(h))
    solver = moreau.jax.Solver(
        n, len(h), np.arange(n + 1), np.arange(n), G.indptr, G.indices, kinds
    )
    solver.setup(jnp.ones(n), jnp.asarray(G.data))

    def project(anchors, h):
        return jax.vmap(lambda anchor: solver.solve(-anchor, h).x)(anchors)

    return _compiled(problem, project, h)


def qpax(problem):
    import qpax

    def project(anchors, G, h):
        n = G.shape[1]
        identity, A, b = jnp.eye(n), jnp.zeros((0, n)), jnp.zeros(0)
        return jax.vmap(lambda anchor: qpax.solve_qp_primal(identity, -anchor, A, b, G, h))(anchors)

    return _compiled(problem, project, *problem.rows) if problem.rows else None


def daqp(problem, cold=False):
    """One reused model. It starts from the last active set, unless that is cleared."""
    import daqp

    if problem.gradient or not problem.rows:
        return None
    (A, b), model = problem.rows, daqp.Model()
    model.setup(np.eye(A.shape[1]), np.zeros(A.shape[1]), A, b)
    clear = {"sense": np.zeros(len(b), np.intc)} if cold else {}

    def solve(linear):
        model.update(f=linear, **clear)
        return model.solve()[0]

    return lambda anchors: np.array([solve(linear) for linear in -np.asarray(anchors)])


def clarabel(problem):
    import clarabel

    if problem.gradient:
        return None
    G, h, sizes = problem.conic()
    cones = [clarabel.SecondOrderConeT(size) for size in sizes]
    solve = clarabel_solver(G, h, cones or [clarabel.NonnegativeConeT(len(h))])
    return lambda anchors: np.array([solve(anchor) for anchor in np.asarray(anchors)])


PEERS = {
    "Moreau": moreau,
    "DAQP": daqp,
    "DAQP, cleared": functools.partial(daqp, cold=True),
    "qpax": qpax,
    "Clarabel": clarabel,
}
