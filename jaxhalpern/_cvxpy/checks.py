"""Errors that name the constraint, the objective or the parameter that cannot be taken."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from jaxhalpern._cvxpy.parameters import distinct
from jaxhalpern._cvxpy.reduction import with_plain_forms


def check(part: Any, parameters: Sequence[Any], owner: str, gp: bool = False) -> None:
    """For a constraint or an objective, with the attributes of its variables."""
    is_objective = isinstance(part, cp.Minimize | cp.Maximize)
    if not (is_objective or isinstance(part, cp.Constraint)):
        raise TypeError(f"{owner}: {part!r} is no CVXPY constraint.")
    problem = cp.Problem(part) if is_objective else cp.Problem(cp.Minimize(1), [part])
    exponents = part.alpha.parameters() if hasattr(part, "alpha") else []
    used = distinct([*problem.parameters(), *(p for x in part.variables() for p in x.parameters())])
    missing = [x for x in used if all(x is not given for given in parameters)]
    leaves = [*part.variables(), *used, *part.constants()]
    plain: Any = cp.Problem(*with_plain_forms(part)) if is_objective and not gp else problem
    is_dpp = plain.is_dpp("dgp") if gp else plain.is_dpp(quad_form_dpp="qp")

    if problem.is_mixed_integer() or isinstance(part, cp.FiniteSet):
        cause = "has an integer or boolean variable, so its set is not convex"
    elif any(x.is_complex() for x in leaves):
        cause = "is complex. Write it in its real and imaginary parts"
    elif gp and not problem.is_dgp():
        cause = "does not follow CVXPY's DGP rules for a geometric program"
    elif not (gp or is_dpp or problem.is_dcp()):
        cause = "is not convex by CVXPY's DCP rules"
        cause += ". A geometric program needs gp=True" * (is_objective and problem.is_dgp())
    elif not is_dpp:
        cause = "is not DPP. Make each product or function of parameters a parameter of its own"
    elif exponents:
        cause = f"has the parameter {exponents[0]} in an exponent, which must be a constant"
    elif missing:
        cause = f"has the parameter {missing[0]}, which is not in parameters. Add it there"
    else:
        return
    raise ValueError(
        f"{owner}: the {'objective' if is_objective else 'constraint'} {part} {cause}."
    )
