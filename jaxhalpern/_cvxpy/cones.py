"""From CVXPY's constraints to affine expressions that must lie in simple sets.

Bounds on norms and on quadratic forms are read off first, as they have sets of their own here.
CVXPY's graph implementations reduce the rest to cones, with auxiliary variables.
"""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import EXACT_CONE_CONVERSIONS, ExactCone2Cone
from scipy import sparse

from jaxhalpern._cvxpy.parameters import zeros_of

_NORMS = cp.abs, cp.Pnorm, cp.norm1, cp.norm_inf, cp.quad_over_lin, cp.QuadForm
_LINEAR = Equality, Inequality, cp.Zero, cp.NonNeg, cp.NonPos
_TAKEN = *_LINEAR, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D


class Membership(NamedTuple):
    """Each row of the matrix `points` lies in a set of this kind."""

    kind: str
    points: Any
    limits: Any = None  # for a ball, an expression without variables that has one for each row
    data: np.ndarray | None = None  # a quadratic form's matrix, or the power cones' exponents


def memberships(constraint: Any) -> list[Membership]:
    """Those that say the same as the constraint."""
    if isinstance(constraint, Inequality) and (found := _native(*constraint.args)):
        return found
    return [_in_a_cone(part, constraint) for part in _reduced(constraint).constraints]


def _reduced(constraint: Any) -> Any:
    problem = Dcp2Cone().apply(cp.Problem(cp.Minimize(0), [constraint]))[0]
    if others := {type(x) for x in problem.constraints if not isinstance(x, _TAKEN)}:
        problem = ExactCone2Cone(target_cones=others & {*EXACT_CONE_CONVERSIONS}).apply(problem)[0]
        problem = ApproxCone2Cone(target_cones=others).apply(problem)[0]
    return problem


def _is_explicit(expression: Any) -> bool:
    """Whether it is affine as it stands. A `cumsum`, or a parameter's root, needs new variables."""
    if not expression.is_affine():
        return False
    reduced = _reduced(cp.NonNeg(expression))
    return len(reduced.constraints) == 1 and len(reduced.variables()) == len(expression.variables())


def attributes(variable: Any) -> Iterator[Membership]:
    """Those that a variable's attributes stand for."""
    for constraint in variable.domain:
        if isinstance(constraint, cp.PSD):  # our cone asks for symmetry too, as the attribute does
            yield _semidefinite(-variable if variable.attributes["NSD"] else variable)
        else:
            yield from memberships(constraint)
    if variable.attributes["symmetric"] and variable.shape[-1] > 1:
        above = np.triu(np.ones(variable.shape, bool), 1)
        yield from memberships(variable[above] == cp.swapaxes(variable, -2, -1)[above])
    if (zero := zeros_of(variable)).any():
        yield from memberships(variable[zero] == 0)


def merged(members: list[Membership]) -> list[Membership]:
    """With one stack for all that are of one kind and size, so that a long list is traced once."""
    alike = collections.defaultdict(list)
    for member in members:
        alike[member.kind, member.points.shape[1], id(member.data)].append(member)

    def stack(first: Membership, *rest: Membership) -> Membership:
        points, limits = zip(*(member[1:3] for member in (first, *rest)), strict=True)
        stacked = None if first.limits is None else cp.vstack(limits)
        return first._replace(points=cp.vstack(points), limits=stacked)

    return [stack(*each) for each in alike.values()]


def without_absolute_values(constraint: Any) -> list[Any]:
    """A bound on `abs` or on the largest entry as two rows, which need no further variable."""
    plain = isinstance(constraint, Inequality) and isinstance(
        constraint.args[0], cp.abs | cp.norm_inf
    )
    found = _native(*constraint.args) if plain else []
    return [member.points >= 0 for member in found] or [constraint]


def _rows(expression: Any, count: int = 1) -> Any:
    return cp.reshape(expression, (count, expression.size // count), order="C")


def _native(atom: Any, limit: Any) -> list[Membership]:
    """For atom ≤ limit, if that is a norm or a quadratic form of an affine expression."""
    if not (isinstance(atom, _NORMS) and atom.variables()):
        return []
    inner, *others = atom.args
    axis = getattr(atom, "axis", None)
    if any(x.variables() or x.parameters() for x in others):
        return []
    if not (_is_explicit(inner) and _is_explicit(limit)):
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
        Q: Any = others[0].value
        return [Membership("squares", points, limits, Q.toarray() if sparse.issparse(Q) else Q)]
    return []


def _semidefinite(M: Any) -> Membership:
    return Membership("semidefinite", _rows(M, M.size // M.shape[-1] ** 2))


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
    if isinstance(part, cp.ExpCone | cp.PowCone3D):
        points = cp.hstack([_rows(x, x.size) for x in part.args])
        if isinstance(part, cp.ExpCone):
            return Membership("exponential", points)
        return Membership("power", points, data=np.ravel(part.alpha.value))
    if type(part) is cp.PSD:
        M = part.expr  # CVXPY constrains only its symmetric part
        return _semidefinite(M if M.is_symmetric() else (M + cp.swapaxes(M, -2, -1)) / 2)
    raise ValueError(
        f"from_cvxpy: the constraint {constraint} needs a {type(part).__name__}, which is no set "
        "here. A convex function can be a Sublevel instead."
    )
