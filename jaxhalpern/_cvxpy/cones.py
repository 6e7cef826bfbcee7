"""From CVXPY's constraints to affine expressions that must lie in simple sets.

Bounds on norms and on quadratic forms are read off first, as they have sets of their own here.
CVXPY's graph implementations reduce the rest to cones, with auxiliary variables.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions import Dcp2Cone
from scipy import sparse


class Membership(NamedTuple):
    """Each row of the matrix `points` lies in a set of this kind."""

    kind: str
    points: Any
    limits: Any = None  # for a ball, an expression without variables that has one for each row
    Q: np.ndarray | None = None  # of a quadratic form; None is the identity


def memberships(constraint: Any) -> list[Membership]:
    """Those that say the same as the constraint, or an error that names it."""
    _check(constraint)
    if isinstance(constraint, Inequality) and (found := _native(*constraint.args)):
        return found
    reduced, _ = Dcp2Cone().apply(cp.Problem(cp.Minimize(0), [constraint]))
    return [_in_a_cone(part, constraint) for part in reduced.constraints]


def attributes(variable: Any) -> Iterator[Any]:
    """The constraints that a variable's attributes stand for."""
    yield from variable.domain
    if variable.attributes["symmetric"] and variable.size > 1:
        yield cp.upper_tri(variable) == cp.upper_tri(cp.swapaxes(variable, -2, -1))
    if variable.attributes["diag"] or variable.attributes["sparsity"]:
        zero = np.ones(variable.shape, bool)
        zero[variable.sparse_idx or np.diag_indices(len(zero))] = False
        if zero.any():
            yield variable[zero] == 0


def _check(constraint: Any) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise TypeError(f"from_cvxpy: {constraint!r} is no CVXPY constraint.")
    leaves = [*constraint.variables(), *constraint.parameters(), *constraint.constants()]
    integer = any(
        x.attributes["integer"] or x.attributes["boolean"] for x in constraint.variables()
    )
    faults = {
        "has an integer or boolean variable, so its set is not convex": integer,
        "is complex. Write it in its real and imaginary parts": any(x.is_complex() for x in leaves),
        "is not convex by CVXPY's DCP rules": not constraint.is_dcp(),
        "is not DPP. Make each product or function of parameters a parameter of its own": (
            not constraint.is_dcp(dpp=True)
        ),
    }
    for cause, found in faults.items():
        if found:
            raise ValueError(f"from_cvxpy: the constraint {constraint} {cause}.")


def _rows(expression: Any, count: int = 1) -> Any:
    return cp.reshape(expression, (count, expression.size // count), order="C")


def _native(atom: Any, limit: Any) -> list[Membership]:
    """For atom ≤ limit, if that is a norm or a quadratic form of an affine expression."""
    if not (atom.args and atom.variables() and limit.is_affine()):
        return []
    inner, *others = atom.args
    axis = getattr(atom, "axis", None)
    if not inner.is_affine() or any(x.variables() or x.parameters() for x in others):
        return []
    if isinstance(atom, cp.abs):
        return [Membership("positive", _rows(limit + sign * inner)) for sign in (1, -1)]
    if limit.size not in (1, atom.size) or not (
        axis is None or (inner.ndim, axis) in ((2, 0), (2, 1))
    ):
        return []
    if limit.size > 1 and limit.shape != atom.shape:
        return []
    points = _rows(inner.T if axis == 0 else inner, atom.size)
    limits = _rows(limit + np.zeros(atom.shape), atom.size)
    euclidean = isinstance(atom, cp.Pnorm) and atom.p == 2
    if isinstance(atom, cp.norm_inf):
        wide = limits @ np.ones((1, points.shape[1]))
        return [Membership("positive", wide + sign * points) for sign in (1, -1)]
    if limit.variables():
        return [Membership("second-order", cp.hstack([points, limits]))] if euclidean else []
    if euclidean or isinstance(atom, cp.norm1):
        return [Membership("ball" if euclidean else "l1 ball", points, limits)]
    if isinstance(atom, cp.quad_over_lin):
        return [Membership("squares", points, others[0].value * limits)]
    if isinstance(atom, cp.QuadForm):
        Q = others[0].value
        return [Membership("squares", points, limits, Q.toarray() if sparse.issparse(Q) else Q)]
    return []


def _in_a_cone(part: Any, constraint: Any) -> Membership:
    if isinstance(part, Equality | cp.Zero):
        return Membership("zero", _rows(part.expr))
    if isinstance(part, Inequality | cp.NonPos | cp.NonNeg):
        return Membership(
            "positive", _rows(part.expr if isinstance(part, cp.NonNeg) else -part.expr)
        )
    if isinstance(part, cp.SOC):
        t, X = part.args
        columns = _rows(X.T if part.axis == 0 else X, t.size), _rows(t, t.size)
        return Membership("second-order", cp.hstack(columns))
    if isinstance(part, cp.ExpCone):
        return Membership("exponential", cp.hstack([_rows(x, x.size) for x in part.args]))
    if type(part) is cp.PSD:
        M = part.expr  # CVXPY constrains only its symmetric part
        M = M if M.is_symmetric() else (M + cp.swapaxes(M, -2, -1)) / 2
        return Membership("semidefinite", _rows(M, M.size // M.shape[-1] ** 2))
    raise ValueError(
        f"from_cvxpy: the constraint {constraint} needs a {type(part).__name__}, which is no set "
        "here. The cones are the linear, second-order, semidefinite and exponential ones. A smooth "
        "convex function can be a Sublevel instead."
    )
