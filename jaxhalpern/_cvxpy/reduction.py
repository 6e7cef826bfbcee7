"""CVXPY reduces a problem to its parametrised cone programme, and only that result is read:

    minimise ½xᵀPx + q·x   with   A x + b in a product of cones,

where P, q, A and b are affine in the parameters. CVXPY rewrites variables and parameters that have
attributes. To learn what became of them, they go along as the rows of one more constraint.
"""

import collections
import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.utilities.scopes import quad_form_dpp_scope
from scipy import sparse

from jaxhalpern._cvxpy.affine import AffineMap, Numbers, summing
from jaxhalpern._cvxpy.parameters import distinct


class Reduced(NamedTuple):
    """The programme, and what the user asked of it."""

    gradient: AffineMap  # P x + q
    rows: AffineMap
    cones: list[Any]  # CVXPY's constraints, in the order of the rows
    expressions: AffineMap
    duals: sparse.csr_array  # from the rows' multipliers


def reduced(
    problem: Any, parameters: Sequence[Any], expressions: Sequence[Any], duals: Sequence[Any] = ()
) -> Reduced:
    """Also for the entries of affine `expressions` and of `duals`, each flattened by rows."""
    probe = cp.NonNeg(cp.hstack([cp.vec(x, order="C") for x in (*expressions, *parameters)]))
    objective, definitions = with_plain_forms(problem.objective)
    problem = cp.Problem(objective, [*problem.constraints, *definitions, probe])
    data, chain, inverse = _for_scs(problem)
    programme = data[cp.settings.PARAM_PROB]
    cones, n = list(programme.constraints), programme.x.size
    place = [cone.id for cone in cones].index(chain.compose_constr_id_map()[probe.id])
    ends = np.cumsum([0] + [cone.size for cone in cones])
    edges = ends[place], ends[place + 1] - sum(x.size for x in parameters), ends[place + 1]
    part = np.searchsorted(edges, np.arange(ends[-1]), "right") % 3

    # Each of CVXPY's own parameters is the mean of the user's entries that it stands for.
    copies = _read(programme.A, ends[-1], n).b[np.flatnonzero(part == 2)].weights
    means = sparse.diags_array(1 / np.maximum(copies.sum(0), 1)) @ copies.T
    rows = _read(programme.A, ends[-1], n, means)

    q = _read(programme.q, 1, n, means)
    P = sparse.coo_array((n * n, means.shape[0] + 1)) if programme.P is None else programme.P
    gradient = _read(P, n, n, means)._replace(b=q.values.mapped(summing(q.columns, n)))

    def recovered(multipliers: np.ndarray) -> np.ndarray:
        info, known = collections.defaultdict(int, status_val=1), owners(problem)
        found = chain.invert({"x": np.zeros(n), "y": multipliers, "info": info}, inverse)
        return np.concatenate([_dual_value(*known[x.id], found.dual_vars) for x in duals])

    picks = _as_matrix(recovered, ends[-1], duals) if duals else sparse.csr_array((0, ends[-1]))
    del cones[place]
    return Reduced(gradient, rows.only(part == 0), cones, rows.only(part == 1), picks[:, part == 0])


def with_plain_forms(objective: Any) -> tuple[Any, list[Any]]:
    """With a variable for the argument of each `quad_form`, and the equations that define those.

    CVXPY would add them too, but first it refuses an argument that has a parameter.
    """

    def forms(node: Any) -> list[Any]:
        inner = [form for argument in getattr(node, "args", ()) for form in forms(argument)]
        return [node, *inner] if isinstance(node, cp.QuadForm) else inner

    found = [x for x in distinct(forms(objective)) if x.args[0].args and x.args[0].is_affine()]
    plain = {id(x): cp.QuadForm(cp.Variable(x.args[0].shape), x.args[1]) for x in found}
    return objective.tree_copy(plain) if plain else objective, [
        plain[id(x)].args[0] == x.args[0] for x in found
    ]


def _for_scs(problem: Any) -> tuple[Any, Any, Any]:
    """SCS has the cones that the general method has. A parameter in `quad_form` needs a scope."""
    try:
        with contextlib.nullcontext() if problem.is_dpp() else quad_form_dpp_scope():
            return problem.get_problem_data(
                cp.SCS, enforce_dpp=True, canon_backend=cp.COO_CANON_BACKEND
            )
    except (NotImplementedError, cp.DPPError) as error:
        atoms = ", ".join(sorted(atom.__name__ for atom in problem.atoms()))
        raise ValueError(
            f"CVXPY cannot reduce this problem, whose atoms are {atoms}. Give a variable of its "
            "own to each argument that has a cumsum or a parameter."
        ) from error


def _read(tensor: Any, height: int, n: int, means: Any = None) -> AffineMap:
    """The tensor has a row for each entry of [A b], by columns, and a column for each of (θ, 1)."""
    tensor = sparse.coo_array(tensor)
    columns, rows = np.divmod(tensor.row.astype(np.int64), height)

    def numbers(chosen: np.ndarray, places: np.ndarray, count: int) -> Numbers:
        terms = tensor.data[chosen], (places, tensor.col[chosen])
        both = sparse.csr_array(terms, (count, tensor.shape[1]))
        weights = both[:, :-1] if means is None else sparse.csr_array(both[:, :-1] @ means)
        weights.sort_indices()
        return Numbers(both[:, [-1]].toarray()[:, 0], weights)

    in_A, in_b = ((tensor.data != 0) & side for side in (columns < n, columns == n))
    keys, places = np.unique(rows[in_A] * n + columns[in_A], return_inverse=True)
    values, b = numbers(in_A, places, len(keys)), numbers(in_b, rows[in_b], height)
    return AffineMap(*np.divmod(keys, n), values, b)


def owners(problem: Any) -> dict[int, tuple[Any, int]]:
    """By the `id` of a dual variable: its constraint, and its place among that one's."""
    return {
        dual.id: (constraint, place)
        for constraint in problem.constraints
        for place, dual in enumerate(constraint.dual_variables)
    }


def _dual_value(constraint: Any, place: int, values: dict[int, Any]) -> np.ndarray:
    copy = constraint.copy()  # the user's own stays as it is
    copy.save_dual_value(values[constraint.id])
    return np.ravel(copy.dual_variables[place].value)


def _as_matrix(function: Any, width: int, duals: Sequence[Any]) -> sparse.csr_array:
    """Of a linear function, each of whose entries is a multiple of one entry of its argument."""
    factors, numbered = function(np.ones(width)), function(np.arange(width, dtype=float))
    places = np.clip(np.rint(numbered / np.where(factors == 0, 1, factors)), 0, width - 1)
    matrix = sparse.csr_array(summing(places.astype(int), width, factors).T)
    trial = np.random.default_rng(0).normal(size=width)
    if not (agrees := np.isclose(matrix @ trial, function(trial))).all():
        dual = duals[np.searchsorted(np.cumsum([x.size for x in duals]), agrees.argmin(), "right")]
        raise ValueError(
            f"CvxpyLayer: the dual variable {dual} belongs to a constraint that CVXPY rewrites. "
            "State that as a linear constraint, an SOC, a PSD, an ExpCone or a power cone."
        )
    return matrix


def affine_map(
    expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> AffineMap:
    """Of the expressions' entries, in those of the variables, whose attributes do not count."""
    (x, plain), (theta, given) = (
        stand_ins(variables, cp.Variable),
        stand_ins(parameters, cp.Parameter),
    )
    entries = [expression.tree_copy(plain | given) for expression in expressions]
    found = reduced(cp.Problem(cp.Minimize(0)), theta, [*entries, x[0][:1]])
    if found.cones or len(found.gradient.counts) != x[0].size:
        raise ValueError(
            "from_cvxpy: CVXPY gave more data than was expected, so an expression that it calls "
            "affine needs further variables or constraints. Give that one a variable of its own."
        )
    return found.expressions.only(np.arange(size := len(found.expressions.counts)) < size - 1)


def stand_ins(leaves: Sequence[Any], kind: Any) -> tuple[list[Any], dict[int, Any]]:
    """One plain vector for all these leaves, if there are any, and each one's part of it."""
    if not leaves:
        return [], {}
    ends = np.cumsum([leaf.size for leaf in leaves])
    whole = kind(int(ends[-1]))
    return [whole], {
        id(leaf): cp.reshape(whole[end - leaf.size : end], leaf.shape, order="C")
        for leaf, end in zip(leaves, ends, strict=True)
    }
