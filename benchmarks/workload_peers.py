"""DAQP, PIQP and Moreau on a workload, each in its best form.

An entry does all set-up that the batch shares, and returns a call that solves the batch. It
gives None for a workload that the solver cannot take.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

_EQUATION = 5  # DAQP's flag for a constraint that is active and stays so
_INFINITY = 1e30
MOST_FOR_DAQP = 2000  # variables; on birkhoff-64 it takes minutes


def _linear(work):
    return not {"radius", "risk"} & work.shared.keys()


def _completed(work):
    """The samples' data, with independent equations, and with every part present."""
    n, own = work.anchors.shape[1], dict(work.own)
    shared = {k: v.toarray() if sparse.issparse(v) else v for k, v in work.shared.items()}
    if "E" in shared:
        R, order = linalg.qr(shared["E"].T, mode="r", pivoting=True)
        kept = np.sort(order[: np.sum(np.abs(np.diag(R)) > 1e-9 * abs(R[0, 0]))])
        shared["E"] = shared["E"][kept]
        data = own if "e" in own else shared
        data["e"] = data["e"][..., kept]
    missing = {"E": np.zeros((0, n)), "e": np.zeros(0), "G": np.zeros((0, n)), "h": np.zeros(0)}
    shared = {name: array for name, array in missing.items() if name not in own} | shared
    for name, bound in (("lower", -np.inf), ("upper", np.inf)):
        shared[name] = np.full(n, shared.get(name, bound))
    return work._replace(shared=shared, own=own)


def daqp(work, cold=False):
    """One reused model. It starts from the last active set, unless that is cleared."""
    import daqp

    if not _linear(work) or work.anchors.shape[1] > MOST_FOR_DAQP:
        return None
    boxed, work = "lower" in work.shared, _completed(work)

    def arguments(data):
        upper = [data["upper"]] * boxed + [data["e"], data["h"]]
        lower = [data["lower"]] * boxed + [data["e"], data["h"] - np.inf]
        bounds = (np.clip(np.concatenate(b), -_INFINITY, _INFINITY) for b in (upper, lower))
        A = np.concatenate([data["E"], data["G"]]) if "G" in work.own else None
        return dict(zip(("bupper", "blower"), bounds, strict=True)), A

    first, n = work.sample(0), work.anchors.shape[1]
    bounds, _ = arguments(first)
    sense = np.where(bounds["bupper"] == bounds["blower"], _EQUATION, 0).astype(np.intc)
    model = daqp.Model()
    A = np.concatenate([first["E"], first["G"]])
    model.setup(np.eye(n), np.zeros(n), A, *bounds.values(), sense.copy())
    model.settings = {"primal_tol": 1e-10, "iter_limit": 100_000}
    updates = []
    for index, anchor in enumerate(work.anchors):
        bounds, A = arguments(work.sample(index))
        update = {"f": -anchor} | (bounds if work.own else {}) | ({"sense": sense} if cold else {})
        updates.append(update if A is None else update | {"A": A})

    def solve(update):
        model.update(**update)
        return model.solve()[0]

    return lambda: np.array([solve(update) for update in updates])


def strict_piqp(dense=False):
    """The sparse solver or the dense one, at a tolerance of 1e-9."""
    import piqp

    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, 1e-9)
    return solver


def piqp(work, dense=False):
    """One reused solver."""
    if not _linear(work):
        return None
    work, matrix = _completed(work), np.asfortranarray if dense else sparse.csc_matrix
    data, n = work.sample(0), work.anchors.shape[1]
    solver = strict_piqp(dense)
    solver.setup(
        P=matrix(np.eye(n)),
        c=np.zeros(n),
        A=matrix(data["E"]),
        b=data["e"],
        G=matrix(data["G"]),
        h_u=data["h"],
        x_l=data["lower"],
        x_u=data["upper"],
    )
    names = {"e": "b", "h": "h_u", "G": "G"}
    updates = [
        {"c": -anchor} | {names[k]: matrix(v[i]) if k == "G" else v[i] for k, v in work.own.items()}
        for i, anchor in enumerate(work.anchors)
    ]

    def solve(update):
        solver.update(**update)
        solver.solve()
        return np.array(solver.result.x)

    return lambda: np.array([solve(update) for update in updates])


def with_gradient(project):
    """A function of the anchors, turned into its value and one pull-back."""

    def both(anchors, *data):
        values, pull_back = jax.vjp(lambda anchors: project(anchors, *data), anchors)
        return values, pull_back(jnp.cos(values))[0]

    return both


def moreau(work, gradient=False):
    """`moreau.jax` under `vmap`. It has no simple bounds, so they are sparse rows."""
    import moreau.jax

    if not _linear(work):
        return None
    work = _completed(work)
    first, n = work.sample(0), work.anchors.shape[1]
    above, below = np.isfinite(first["upper"]), np.isfinite(first["lower"])

    def conic(data):
        rows = [data["E"], data["G"], np.eye(n)[above], -np.eye(n)[below]]
        return rows, np.concatenate(
            [data["e"], data["h"], data["upper"][above], -data["lower"][below]]
        )

    samples = [conic(work.sample(i)) for i in range(len(work.anchors) if work.own else 1)]
    A = sparse.csr_matrix(np.concatenate(samples[0][0]))
    zero = len(first["e"])
    cones = moreau.Cones(num_zero_cones=zero, num_nonneg_cones=A.shape[0] - zero)
    solver = moreau.jax.Solver(
        n, A.shape[0], np.arange(n + 1), np.arange(n), A.indptr, A.indices, cones
    )
    b = np.broadcast_to([b for _, b in samples], (len(work.anchors), A.shape[0]))
    if "G" in work.own:
        data = b, np.array([np.concatenate(rows)[A.nonzero()] for rows, _ in samples])
        project = jax.vmap(lambda anchor, b, A: solver.solve(jnp.ones(n), A, -anchor, b).x)
    else:
        solver.setup(jnp.ones(n), jnp.asarray(A.data))
        data, project = (b,), jax.vmap(lambda anchor, b: solver.solve(-anchor, b).x)
    function = jax.jit(with_gradient(project) if gradient else project)
    arguments = jax.device_put((work.anchors, *data))
    return lambda: function(*arguments)
