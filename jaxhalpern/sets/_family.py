"""The sets of one problem: checked, converted, stacked and set up."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.parts import Counts, Sites, count, tightest_bounds
from jaxhalpern._engines.pieces import Piece, Target
from jaxhalpern._engines.problem import Problem, standard_form
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import roundings
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.faults import raise_faults
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.precision import cast
from jaxhalpern._plumbing.stack import Stack
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._form import Form
from jaxhalpern.sets._layout import Layout
from jaxhalpern.sets._sparse import densified
from jaxhalpern.sets._stack import Change, likeness, stack

_MOST_SWEEPS = 8


def as_sets(sets: Any) -> tuple[AbstractSet, ...]:
    """One set or a sequence of them, as a flat tuple."""
    if isinstance(sets, AbstractSet):
        return (sets,)
    if isinstance(sets, list | tuple | Family | Iterator):
        return tuple(set for item in sets for set in as_sets(item))
    raise TypeError(
        "sets must be a set, such as jaxhalpern.Box(0, 1), or a list of sets, but got "
        f"{sets if isinstance(sets, type) else type(sets).__name__}. The anchor comes "
        "first, then the sets."
    )


def checked_sets(sets: Any, n: int) -> tuple[AbstractSet, ...]:
    """`as_sets`, with an error for concrete values that do not suit n coordinates."""
    sets = as_sets(sets)
    for set in sets:
        raise_faults(set._name, set._fit(np, n))
    return sets


def fault_flags(sets: Iterable[AbstractSet], n: int) -> list[Bool[Array, ""]]:
    """For each check, whether it finds a wrong value. Sets that are alike are checked together."""

    def check(set: AbstractSet) -> list[Array]:
        faults = itertools.chain(set._faults(jnp), set._fit(jnp, n))
        return [jnp.asarray(fault.found) for fault in faults]

    flags: list[Array] = []
    for _, group in itertools.groupby(sets, likeness):
        first, *rest = group
        arrays, static = eqx.partition(first, eqx.is_array)
        if rest and jax.tree.leaves(arrays):
            arrays = jax.tree.map(
                lambda *xs: jnp.stack(xs), arrays, *eqx.filter(rest, eqx.is_array)
            )
            flags += map(jnp.any, eqx.filter_vmap(check)(eqx.combine(arrays, static)))
        else:
            flags += check(first)
    return flags


class Family(eqx.Module):
    """Sets in their given order. To a user's operator it is the sequence of those sets."""

    sets: tuple[AbstractSet, ...]
    stacks: tuple[Stack, ...]
    n: int = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)
    coarsest: jnp.dtype = eqx.field(static=True)  # of the user's numbers
    sites: tuple[Sites, ...] | None = eqx.field(static=True, default=None)  # if it stays sparse
    quadratic: Any = None  # for a method that takes the objective as it is
    ignored: Bool[Array, " n"] | None = None  # the coordinates that the distance leaves out

    def __len__(self) -> int:
        return len(self.sets)

    def __getitem__(self, index: Any) -> Any:
        return self.sets[index]

    def __iter__(self) -> Iterator[AbstractSet]:
        return iter(self.sets)

    @property
    def size(self) -> int:
        """The number of sets, counting each member of a stack."""
        return sum(stack.size for stack in self.stacks)

    @property
    def rounding(self) -> float:
        """The ε with which the user's matrices may lose rank."""
        return roundings(self.coarsest)[0]

    @property
    def is_soft(self) -> bool:
        """Whether some set is only a cost."""
        return any(stack.kind.is_soft for stack in self.stacks)

    @property
    def secures(self) -> bool:
        """Whether some set promises more of a value than the tolerance gives."""
        return any(stack.kind.local()[0].secures for stack in self.stacks)

    @property
    def projects(self) -> bool:
        """Whether every set has a projection."""
        return all(stack.kind.projects for stack in self.stacks)

    def steps(self, x: Float[Array, " n"]) -> list[Float[Array, "m n"]]:
        """The steps from `x` to its projections, for each stack."""
        return [s.map(lambda form: form.project(x) - x) for s in self.stacks]

    def cuts(self, x: Float[Array, " n"]) -> list[Float[Array, "m n"]]:
        """The steps from `x` onto the sets' cheap cuts, for each stack."""
        return [s.map(lambda form: form.cut(x)) for s in self.stacks]

    def farthest_cut(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The longest of all `cuts`."""
        return _longest(jnp.stack([_longest(cuts) for cuts in self.cuts(x)]))

    def project(self, index: Array, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The projection onto one set, whose index may be traced."""
        starts = np.cumsum([0] + [stack.size for stack in self.stacks], dtype=index.dtype)

        def within(stack: Stack, start: int) -> Array:
            place = jnp.clip(index - start, 0, stack.size - 1)
            return stack.member(lambda form: form.project(x), place)

        pairs = zip(self.stacks, starts[:-1].tolist(), strict=True)
        branches = [functools.partial(within, *pair) for pair in pairs]
        return lax.switch(jnp.sum(index >= starts[1:]), branches)

    def violation(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The length of the longest cut."""

        def length(form: Form) -> Array:
            inner, indices = form.local()
            return inner.distance(x if indices is None else x[indices])

        lengths = [jnp.max(stack.map(length)) for stack in self.stacks]
        return functools.reduce(jnp.maximum, lengths, jnp.zeros((), x.dtype))

    def has_empty_set(self) -> Bool[Array, ""]:
        """Whether some set is plainly empty by itself."""
        flags = [jnp.any(s.map(lambda form: form.is_empty())) for s in self.stacks]
        return functools.reduce(jnp.logical_or, flags, jnp.array(False))

    def parts(self) -> list[Any]:
        """For each stack its `Parts`, or None if it is not made of such."""
        return [stack.map(lambda form: form.parts()) for stack in self.stacks]

    def pieces(self) -> list[list[Stack]]:
        """For each stack, the stacks of its pieces. The bounds are not among them."""
        return [stack.split(lambda form: form.pieces()) for stack in self.stacks]

    def dormant_slope(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The gradient of the costs whose penalty is 0. It is 0, but has a derivative in that."""

        def slope(piece: Piece) -> Array:
            assert isinstance(piece.target, Target)
            known: Callable[[Array], Array] = constant(piece.map).__call__
            z, pull_back = jax.vjp(known, x)
            force = piece.target.force(z, jnp.ones(1, x.dtype))
            return pull_back(jnp.where(piece.target.limit() == 0, force, 0))[0]

        soft = self.only(stack for stack in self.stacks if stack.kind.is_soft)
        return sum((jnp.sum(own.map(slope), 0) for each in soft.pieces() for own in each), 0 * x)

    def bounds(self) -> Bounds | None:
        """The tightest bounds on the coordinates, if there are any."""
        return tightest_bounds([p for p in self.parts() if p is not None], self.n, self.dtype)

    def secured(self, x: Float[Array, " n"], bounds: Bounds | None) -> Float[Array, " n"]:
        """A point near the sets, moved within the bounds until what they promise holds."""
        stacks = [stack for stack in self.stacks if stack.kind.local()[0].secures]

        def move(form: Form, x: Array) -> tuple[Array, Array | None]:
            inner, indices = form.local()
            own = x if indices is None else x[indices]
            return inner.secured(own) - own, indices

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x = carry[0]
            for members in stacks:
                moves, indices = members.map(functools.partial(move, x=x))
                x = x + jnp.sum(moves, 0) if indices is None else x.at[indices].add(moves)
            x = x if bounds is None else bounds.clip(x)
            return x, jnp.any(x != carry[0]), carry[2] + 1

        start = x, jnp.array(True), jnp.int32(0)
        return repeat(lambda carry: carry[1] & (carry[2] < _MOST_SWEEPS), sweep, start)[0]

    def problem(self) -> Problem:
        """The standard form. Each set must have parts."""
        return standard_form(self.parts(), self.sites, self.n, self.dtype)

    @property
    def counts(self) -> Counts | None:
        """The numbers of constraints, if every set has parts."""
        shapes = eqx.filter_eval_shape(_traced_once, self.only(self.stacks))
        return None if any(parts is None for parts in shapes) else count(shapes)

    def without_parts(self) -> str:
        """The names of the sets that have no parts, for a message."""
        names = {stack.name for stack in self.stacks if self.only([stack]).counts is None}
        return " or ".join(sorted(names))

    def only(self, stacks: Iterable[Stack]) -> "Family":
        """A family of some of the stacks."""
        return Family((), tuple(stacks), self.n, self.dtype, self.coarsest)


_traced_once = compiled(Family.parts)


def _longest(steps: Float[Array, "m n"]) -> Float[Array, " n"]:
    if len(steps) == 1:
        return steps[0]
    # By reductions alone, which leave a sharded stack where it is.
    squares, place = jnp.sum(steps**2, -1), jnp.arange(len(steps))
    first = jnp.min(jnp.where(squares < jnp.max(squares), len(steps), place))
    return jnp.sum(jnp.where((place == first)[:, None], steps, 0), 0)


def family(
    sets: Any,
    anchor_shape: tuple[int, ...],
    dtype: jnp.dtype,
    layout: Layout | None = None,
    change: Change | None = None,
    coarsest: jnp.dtype | None = None,
) -> Family:
    """Prepare sets for points of this shape and dtype. A `Family` is returned as it is.

    Sparse matrices stay so only if the sets' `layout` is given. With a `change`, the points are
    in its coordinates.
    """
    if isinstance(sets, Family):
        return sets

    sets, coarsest = cast(as_sets(sets), dtype), jnp.dtype(coarsest or dtype)
    sets, stacks, sites, first = densified(sets) if layout is None else sets, [], [], 0
    for _, alike in itertools.groupby(sets, likeness):
        group = list(alike)
        if (new := stack(group, anchor_shape, change, coarsest)).size:
            stacks.append(new)
            if layout is not None:
                sites.append(layout.of_stack(first, len(group), new.size))
        first += len(group)
    return Family(
        sets,
        tuple(stacks),
        anchor_shape[-1],
        dtype,
        coarsest,
        None if layout is None else tuple(sites),
    )
