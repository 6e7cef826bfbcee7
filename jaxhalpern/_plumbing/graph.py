"""A traced program as a list of steps, with nothing computed twice or in vain."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Result = TypeVar("Result")

FLOW = {"while", "scan", "cond"}
_CALLS = {"jit", "closed_call", "custom_vmap_call", "custom_jvp_call", "custom_vjp_call"}


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    """An argument, a result of a step, or an array that is filled with a `literal` number."""

    aval: Any
    step: "Step | None" = None
    literal: Any = None


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    """One operation."""

    equation: JaxprEqn
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...] = ()

    @property
    def name(self) -> str:
        """That of its primitive."""
        return self.equation.primitive.name


class Graph(NamedTuple):
    """The steps are in an order in which they can run."""

    constants: dict[Value, Any]
    arguments: tuple[Value, ...]
    steps: list[Step]
    outputs: tuple[Value, ...]


def is_call(equation: JaxprEqn) -> bool:
    """Whether it does nothing but run its one body."""
    return equation.primitive.name in _CALLS


def bodies(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """The programs of a call, a loop or a branch."""
    settings = (x for p in equation.params.values() for x in (p if type(p) is tuple else [p]))
    return [x for x in settings if isinstance(x, ClosedJaxpr)]


def once_for_each(function: Callable[..., Result]) -> Callable[..., Result]:
    """Remember the result for its first argument, a program, for as long as that exists."""
    known: Any = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def call(program: ClosedJaxpr, *rest: Any) -> Result:
        if program not in known:
            known[program] = function(program, *rest)
        return known[program]

    return call


@once_for_each
def graph_of(program: ClosedJaxpr, inlines: Callable[[JaxprEqn], bool]) -> Graph:
    """For a program without effects. Only the calls that it `inlines` are opened."""
    steps: dict[Any, Step] = {}
    literals: dict[Any, Value] = {}
    constants: dict[Value, Any] = {}

    def follow(program: ClosedJaxpr, arguments: tuple[Value, ...]) -> tuple[Value, ...]:
        jaxpr = program.jaxpr
        own = [Value(variable.aval) for variable in jaxpr.constvars]
        constants.update(zip(own, program.consts, strict=True))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*own, *arguments], strict=True))

        def read(atom: Any) -> Value:
            if not isinstance(atom, Literal):
                return values[atom]
            key = atom.aval, np.asarray(atom.val).tobytes()
            return literals.setdefault(key, Value(atom.aval, literal=atom.val))

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if is_call(equation) and inlines(equation):
                outputs = follow(bodies(equation)[0], inputs)
            else:
                key = equation.primitive, inputs, *equation.params.items()
                step = steps.setdefault(key, Step(equation, _needed(equation, inputs, inlines)))
                step.outputs = step.outputs or tuple(Value(v.aval, step) for v in equation.outvars)
                outputs = step.outputs
            values.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))

    arguments = tuple(map(Value, program.in_avals))
    outputs = follow(program, arguments)
    return Graph(constants, arguments, ancestry(list(steps.values()), outputs), outputs)


def _needed(equation: JaxprEqn, inputs: tuple[Value, ...], inlines: Any) -> tuple[Value, ...]:
    """With zeros for what the bodies never read. Their arguments are the last of the inputs."""
    name, settings = equation.primitive.name, equation.params
    if not (name in FLOW or is_call(equation)) or settings.get("length") == 0:
        return inputs
    programs = [settings["body_jaxpr"]] if name == "while" else bodies(equation)
    unread = set.intersection(*(_unread(program, inlines) for program in programs))
    carried = len(equation.outvars) if name == "while" else 0  # the loop may take no step
    return tuple(
        Value(value.aval, literal=np.zeros((), value.aval.dtype))
        if place in unread and place < -carried and isinstance(value.aval.dtype, np.dtype)
        else value
        for place, value in enumerate(inputs, -len(inputs))
    )


@once_for_each
def _unread(program: ClosedJaxpr, inlines: Any) -> set[int]:
    """The places of such arguments, counted from the end."""
    _, arguments, steps, outputs = graph_of(program, inlines)
    read = {*outputs, *(value for step in steps for value in step.inputs)}
    return {place for place, value in enumerate(arguments, -len(arguments)) if value not in read}


def ancestry(steps: list[Step], values: tuple[Value, ...]) -> list[Step]:
    """The steps that these values depend on, in their order."""
    wanted = {value.step for value in values}
    for step in reversed(steps):
        if step in wanted:
            wanted.update(value.step for value in step.inputs)
    return [step for step in steps if step in wanted]
