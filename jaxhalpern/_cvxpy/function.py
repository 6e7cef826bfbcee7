"""A problem's solution, as a function of its parameters' values."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions import Dgp2Dcp
from jaxtyping import Array, Bool

from jaxhalpern._cvxpy.checks import check
from jaxhalpern._cvxpy.parameters import Declared, declared, listed, theta_of
from jaxhalpern._cvxpy.programme import Programme, as_programme
from jaxhalpern._cvxpy.projection import Projection, as_projection
from jaxhalpern._cvxpy.reduction import owners
from jaxhalpern._plumbing.arrays import as_floats, working_dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """It holds none of CVXPY's objects. A geometric program is solved in its logarithms."""

    route: Projection | Programme
    parameters: list[Declared]
    sources: list[tuple[int, bool]]  # of each of the route's parameters, and if it is a logarithm
    outputs: list[tuple[tuple[int, ...], bool]]  # the shape, and if the route gives its logarithm

    def arrays(self, values: Sequence[Any]) -> list[Array]:
        """The values, or an error for their number or their shapes."""
        if len(values) != len(self.parameters):
            names = ", ".join(known.name for known in self.parameters) or "no parameter"
            raise ValueError(f"CvxpyLayer takes values for {names}, but got {len(values)}.")
        arrays, batches = [], dict[int, str]()
        for value, known in zip(values, self.parameters, strict=True):
            arrays.append(as_floats(value, f"CvxpyLayer: the parameter {known.name}"))
            shape, given = known.zeros.shape, arrays[-1].shape
            if shape not in (given, given[1:]):
                raise ValueError(
                    f"CvxpyLayer: the parameter {known.name} has shape {shape}, but its value has "
                    f"shape {given}. It may have one more leading axis, for a batch."
                )
            batches |= {} if given == shape else {given[0]: known.name}
        if len(batches) > 1:
            sizes = " and ".join(f"{size} for {name}" for size, name in batches.items())
            raise ValueError(f"CvxpyLayer: the batch sizes must agree, but are {sizes}.")
        return arrays

    def _faults(self, values: Sequence[Array]) -> list[Bool[Array, "..."]]:
        """For each parameter, the entries that are not allowed."""
        sizes = [self.parameters[i].zeros.size for i, _ in self.sources]
        used = np.concatenate([x.weights.indices for x in self.route.finite])
        finite = np.split(np.isin(np.arange(sum(sizes)), used), np.cumsum(sizes))
        pairs = zip(self.parameters, values, strict=True)
        faults = [jnp.isnan(value) | known.lacks_sign(value) for known, value in pairs]
        for (i, is_log), wanted in zip(self.sources, finite, strict=False):
            wanted = np.broadcast_to(
                wanted.reshape(self.parameters[i].zeros.shape), values[i].shape
            )
            faults[i] |= (jnp.isinf(values[i]) & wanted) | (is_log & (values[i] == 0))
        return faults

    def raise_faults(self, values: Sequence[Any]) -> None:
        """Name the first parameter whose value is not allowed."""
        for known, fault in zip(self.parameters, self._faults(self.arrays(values)), strict=True):
            if fault.any():
                raise ValueError(
                    f"CvxpyLayer: the value of {known.name} at {np.argwhere(fault)[0].tolist()} is "
                    "NaN, is infinite where that is no bound, or lacks its declared sign."
                )

    def __call__(self, values: list[Array], settings: dict[str, Any], report: bool) -> Any:
        """The outputs, the statuses, and for a `report` the steps."""
        axes = [
            0 if value.ndim > known.zeros.ndim else None
            for value, known in zip(values, self.parameters, strict=True)
        ]
        one = functools.partial(self._one, settings, report)
        return jax.vmap(one, [axes])(values) if 0 in axes else one(values)

    def _one(self, settings: dict[str, Any], report: bool, values: list[Array]) -> Any:
        """An invalid entry counts as 1, so that no gradient of a shared parameter turns NaN."""
        dtype, faults = theta_of(values).dtype, self._faults(values)
        wide = working_dtype(jnp.zeros((), dtype))
        values = [
            known.structured(jnp.where(fault, 1, value).astype(wide))
            for known, fault, value in zip(self.parameters, faults, values, strict=True)
        ]
        theta = theta_of(
            [jnp.log(values[i]) if is_log else values[i] for i, is_log in self.sources]
        )
        invalid = jnp.any(jnp.array([*map(jnp.any, faults)], bool))
        poison = jnp.where(invalid, jnp.nan, jnp.zeros((), wide))
        entries, found = self.route(theta._replace(dtype=wide), poison, settings, report)

        ends = np.cumsum([math.prod(shape) for shape, _ in self.outputs])
        parts = jnp.split(jnp.where(found.converged, entries, jnp.nan), ends[:-1])
        results = tuple(
            (jnp.exp(part) if is_log else part).reshape(shape).astype(dtype)
            for part, (shape, is_log) in zip(parts, self.outputs, strict=True)
        )
        return results, found.status, found.steps


def solution_function(problem: Any, parameters: Any, variables: Any, gp: bool) -> Function:
    """Check the arguments of `CvxpyLayer`, and reduce its problem."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"CvxpyLayer: problem must be a cvxpy.Problem, but is {problem!r}.")
    parameters = listed(parameters, "CvxpyLayer")
    outputs = [variables] if isinstance(variables, cp.Expression) else list(variables)
    for part in (problem.objective, *problem.constraints):
        check(part, parameters, "CvxpyLayer", gp)
    duals = owners(problem)
    own = {id(x) for x in (*problem.variables(), *problem.parameters())}
    for x in (*parameters, *outputs):
        if id(x) not in own and getattr(x, "id", None) not in duals:
            raise ValueError(f"CvxpyLayer: {x} is no parameter, variable or dual of the problem.")
    if not (outputs and problem.variables() and all(isinstance(x, cp.Variable) for x in outputs)):
        raise ValueError("CvxpyLayer: variables must name one or more of the problem's variables.")

    known, sources = [*map(declared, parameters)], [(i, False) for i in range(len(parameters))]
    shapes = [(x.shape, gp and id(x) in own) for x in outputs]
    if gp:
        problem, parameters, outputs, sources = _in_logarithms(problem, parameters, outputs)
    route = None if gp else as_projection(problem, parameters, outputs)
    return Function(route or as_programme(problem, parameters, outputs), known, sources, shapes)


def _in_logarithms(problem: Any, parameters: list[Any], outputs: list[Any]) -> tuple[Any, ...]:
    """A parameter may enter by its logarithm, as an exponent, or both."""
    reduction = Dgp2Dcp()
    convex, inverse = reduction.apply(problem)
    leaves = {x.id: x for x in (*convex.variables(), *convex.parameters(), *convex.constraints)}
    used = {
        (i, is_log): leaves[key]
        for i, x in enumerate(parameters)
        for is_log, key in ((False, x.id), (True, reduction.param_id_map.get(x.id, [None])[0]))
        if key in leaves
    }

    def counterpart(x: Any) -> Any:
        if (owner := owners(problem).get(x.id)) is None:
            return leaves[reduction.var_id_map[x.id][0]]
        return leaves[inverse.cons_id_map[owner[0].id]].dual_variables[owner[1]]

    return convex, list(used.values()), [*map(counterpart, outputs)], list(used)
