"""A CPU's program, with all that lies between two calls to a library compiled as one kernel.

XLA would make a kernel of each fused operation, and a step of a solver has dozens of small ones.
Together they compile faster, their sums are vectorised, and no thread hands work to another.

The attribute that asks for such a kernel is undocumented. A product, a factorisation or a scatter
fails to compile in one, so only the *plain* operations that are listed here go in, and small
products as sums. The steps are put into *stages*: each even stage is a kernel, and each odd one
holds the other operations.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxhalpern._plumbing.graph import (
    FLOW,
    Graph,
    Step,
    Value,
    ancestry,
    bodies,
    graph_of,
    is_call,
    once_for_each,
)
from jaxhalpern._plumbing.numerics import SHORT

_MANY = 4096  # terms, from which a library may be better at a reduction or a product
_VIEWS = {"broadcast_in_dim", "iota", "reshape", "squeeze", "transpose"}
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SUMS = {*_REDUCTIONS, "reduce"}
_ARITHMETIC = """
    abs add add_any and bitcast_convert_type clamp convert_element_type div eq exp ge gt integer_pow
    is_finite le log lt max min mul ne neg not or platform_index pow reduce_precision rem round
    rsqrt select_n shift_right_arithmetic sign sqrt square stop_gradient sub xor
"""
_MOVES = (
    "concatenate copy dynamic_slice dynamic_update_slice gather pad rev slice split stack unstack"
)
_PLAIN = {*FLOW, *_VIEWS, *_SUMS, *_ARITHMETIC.split(), *_MOVES.split()}
_DTYPES = set(map(np.dtype, ["bool", "int8", "int32", "int64", "uint32", "float32", "float64"]))
_FLOATS = {np.dtype("float32")}, {np.dtype("float64")}

Values = dict[Value, Any]


def grouped(program: ClosedJaxpr, arguments: Sequence[Any], whole: bool = False) -> list[Any]:
    """The results of a program without effects. It must be traced for a lowering rule.

    XLA can drop only a whole kernel. So what follows the last loop stays out of them, as the caller
    may not use it, unless the `whole` program is sure to be used.
    """
    graph = graph_of(program, _inlines)
    values = graph.constants | dict(zip(graph.arguments, arguments, strict=True))
    loops = tuple(step.outputs[0] for step in graph.steps if step.name in FLOW)
    core = set(graph.steps if whole else ancestry(graph.steps, loops))
    stages = _stages(graph, {step for step in core if _is_plain(step.equation)})
    shared = {*graph.outputs, *(value for steps in stages.values() for value in _inputs(steps))}
    for number, steps in sorted(stages.items()):
        if number % 2:
            _run(steps, values, whole=whole)
        else:
            values |= _kernel(steps, values, shared)
    return [_read(values, value) for value in graph.outputs]


def _size(aval: Any) -> float:
    return math.inf if is_symbolic_dim(aval.size) else aval.size


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(map(_all_plain, bodies(equation))):
        return False
    if is_call(equation) or name in FLOW:
        return True
    if name == "dot_general":
        few = max(map(_size, avals)) <= _MANY and math.prod(_terms(equation)) <= _MANY
        return few and {aval.dtype for aval in avals} in _FLOATS
    if name in _REDUCTIONS and _size(avals[0]) > _MANY:
        # A library sums a long row pairwise, and vectorises across rows.
        across = avals[0].ndim - 1 not in equation.params["axes"]
        if across or _size(avals[0]) > _MANY * _size(avals[1]):
            return False
    return name in _PLAIN and all(aval.dtype in _DTYPES for aval in avals)


def _terms(product: Any) -> tuple[int, ...]:
    """The shape of its result, followed by that of the axes which it sums over."""
    left, ((summed, _), _) = product.invars[0].aval, product.params["dimension_numbers"]
    return *product.outvars[0].aval.shape, *(left.shape[axis] for axis in summed)


@once_for_each
def _all_plain(program: ClosedJaxpr) -> bool:
    return all(_is_plain(step.equation) for step in graph_of(program, _inlines).steps)


def _is_simple(equation: JaxprEqn) -> bool:
    """Whether it can go into a kernel as it is."""
    if is_call(equation):
        return equation.primitive.name == "jit" and _all_simple(bodies(equation)[0])
    return equation.primitive.name not in {*FLOW, *_SUMS, "dot_general"} and _is_plain(equation)


@once_for_each
def _all_simple(program: ClosedJaxpr) -> bool:
    return all(map(_is_simple, program.jaxpr.eqns))


def _inlines(equation: JaxprEqn) -> bool:
    return not _is_simple(equation)


def _stages(graph: Graph, plain: set[Step]) -> dict[int, list[Step]]:
    """Each step comes as early as it can, but one that shrinks nothing waits until it is needed.

    A view, or a constant, is made anew in each stage that needs it.
    """
    stage: dict[Step | None, int] = {None: 0}
    remade: set[Step | None] = set()
    for step in graph.steps:
        after = max((stage[value.step] for value in step.inputs), default=0)
        stage[step] = after + (after % 2 == (step in plain))
        known = all(value.literal is not None for value in step.inputs)
        if step in plain and (step.name in _VIEWS or (known and step.name not in FLOW)):
            remade.add(step)

    users, last = collections.defaultdict(set), max(stage.values()) + 1 | 1
    stages = collections.defaultdict(list)
    for value in graph.outputs:
        users[value.step].add(last)
    for step in reversed(graph.steps):
        places = users[step] if step in remade else {stage[step]}
        if step in plain and step not in remade and not _shrinks(step):
            places = {min(users[step]) // 2 * 2}
        for place in places:
            stages[place].append(step)
        for value in step.inputs:
            users[value.step] |= places
    return {number: steps[::-1] for number, steps in stages.items()}


def _shrinks(step: Step) -> bool:
    largest = max((_size(value.aval) for value in step.inputs), default=0)
    return step.name in FLOW or sum(_size(value.aval) for value in step.outputs) < largest


def _inputs(steps: list[Step]) -> list[Value]:
    """What these steps take from others, or from the program's inputs."""
    own, inputs = set(steps), dict.fromkeys(value for step in steps for value in step.inputs)
    return [value for value in inputs if value.literal is None and value.step not in own]


def _kernel(steps: list[Step], values: Values, shared: set[Value]) -> Values:
    """Those results of the steps that are `shared` with other stages.

    XLA aborts on a kernel that does not read each argument, and it may simplify any reading away.
    So the kernel returns its arguments too. The outer barrier keeps constants out of it.
    """
    inputs, outputs = _inputs(steps), [v for step in steps for v in step.outputs if v in shared]
    given, made = ([value for value in side if _size(value.aval)] for side in (inputs, outputs))

    def empty(side: list[Value]) -> Values:
        return {v: lax.full(v.aval.shape, 0, v.aval.dtype) for v in side if not _size(v.aval)}

    def kernel(*arrays: Any) -> Any:
        own = dict(zip(given, arrays, strict=True)) | empty(inputs)
        _run(steps, own, inside=True)
        return [own[value] for value in made], lax.optimization_barrier((*arrays, np.int32(0)))

    both = jax.jit(kernel)(*lax.optimization_barrier([values[value] for value in given]))
    results, _ = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
    return dict(zip(made, results, strict=True)) | empty(outputs)


def _read(values: Values, value: Value) -> Any:
    if value.literal is None:
        return values[value]
    return lax.full(value.aval.shape, value.literal) if value.aval.shape else value.literal


def _run(steps: list[Step], values: Values, whole: bool = True, inside: bool = False) -> None:
    """Add the steps' results to the `values`."""
    for step in steps:
        primitive, settings = step.equation.primitive, step.equation.params
        arguments = [_read(values, value) for value in step.inputs]
        if inside and step.name in _SUMS and not _is_short(step):
            results = _reduced(step, arguments)
        elif inside and step.name == "dot_general":
            results = _product(step, arguments)
        else:
            if step.name in FLOW:
                rewrite = functools.partial(grouped, whole=whole or step.name == "while")
                settings = _with_bodies(settings, _in_kernel if inside else rewrite)
            results = primitive.bind(*arguments, **settings)
            results = results if primitive.multiple_results else [results]
        values.update(zip(step.outputs, results, strict=True))


def _in_kernel(program: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    graph = graph_of(program, _inlines)
    values = graph.constants | dict(zip(graph.arguments, arguments, strict=True))
    _run(graph.steps, values, inside=True)
    return [_read(values, value) for value in graph.outputs]


def _with_bodies(settings: Any, rewrite: Callable[..., Any]) -> Any:
    def traced(setting: Any) -> Any:
        if type(setting) is tuple:
            return tuple(map(traced, setting))
        if not isinstance(setting, ClosedJaxpr):
            return setting
        return jax.make_jaxpr(lambda *arguments: rewrite(setting, arguments))(*setting.in_avals)

    return {name: traced(setting) for name, setting in settings.items()}


def _is_short(step: Step) -> bool:
    """Whether XLA is sure to leave this reduction as one loop."""
    size, results = _size(step.inputs[0].aval), _size(step.outputs[0].aval)
    return size <= SHORT**2 and (len(step.outputs) > 1 or size <= SHORT * results)


def _identity(reduction: str, dtype: np.dtype) -> np.ndarray:
    """The number that changes no result of the reduction."""
    zero = np.zeros((), dtype)
    if reduction in ("reduce_max", "reduce_min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return np.array(ends[reduction == "reduce_min"], dtype)
    return ~zero if reduction in ("reduce_and", "reduce_min") else zero


def _reduced(step: Step, arguments: list[Any]) -> list[Any]:
    settings, count = step.equation.params, len(step.outputs)
    arrays, starts = arguments[:count], arguments[count:]
    if step.name == "reduce":
        combine, axes = jaxpr_as_fun(settings["jaxpr"]), settings["dimensions"]
    else:
        operation, axes = _REDUCTIONS[step.name], settings["axes"]
        combine, starts = lambda a, b: [operation(a, b)], [_identity(step.name, arrays[0].dtype)]
    return _in_one_loop(arrays, starts, combine, axes)


def _product(step: Step, factors: list[Any]) -> list[Any]:
    """A small one, as a sum. A call to a library would end the kernel."""
    result, (summed, batch) = step.outputs[0].aval, step.equation.params["dimension_numbers"]
    shape, first, terms = _terms(step.equation), len(batch[0]), []
    axes = range(result.ndim, len(shape))
    for x, own, shared in zip(factors, summed, batch, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*own, *shared)]
        places = *range(len(shared)), *range(first, first := first + len(free)), *axes
        terms.append(lax.broadcast_in_dim(lax.transpose(x, (*shared, *free, *own)), shape, places))
    zero = np.zeros((), result.dtype)
    return _in_one_loop([lax.mul(*terms)], [zero], lambda a, b: [lax.add(a, b)], tuple(axes))


def _in_one_loop(arrays: list[Any], starts: list[Any], combine: Any, axes: Any) -> list[Any]:
    """XLA splits a reduction with one result in use, or hands it to a library. This has two."""
    *results, never = lax.reduce(
        [*arrays, lax.full(arrays[0].shape, False)],
        [*starts, np.False_],
        lambda a, b: [*combine(*a[:-1], *b[:-1]), lax.bitwise_or(a[-1], b[-1])],
        axes,
    )
    return [lax.select(never, lax.full_like(result, 0), result) for result in results]
