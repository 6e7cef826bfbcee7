"""The implicit function theorem, as the one derivative rule of the library.

If z(θ) solves F(z, θ) = 0, then ż = −(∂F/∂z)⁻¹ (∂F/∂θ) θ̇: one linear solve at the
answer, whatever found it. The rule is linear in θ̇, so JAX transposes it for reverse
mode, and it refers to z only through itself, so it applies again at higher orders.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxhalpern._plumbing.loops import varying_like

Root = TypeVar("Root")
Linear = Callable[[Any], Any]


def implicit(
    equations: Callable[[Root, Any], Root],
    inverse: Callable[[Root, Any], Linear | tuple[Linear, Linear]],
    root: Root,
    parameters: Any,
) -> Root:
    """Return `root`, with the derivative that keeps `equations(root, parameters)` at 0.

    `inverse(root, parameters)` gives the inverse of the Jacobian in `root`: a function
    if that is symmetric, else a function and its transpose. It is called only for a
    derivative, and is never differentiated. Neither callable may close over arrays.
    """
    return _attach(parameters, constant(root), equations=equations, inverse=inverse)


def constant(tree: Root) -> Root:
    """`lax.stop_gradient` on the arrays of a pytree."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def only_by_rule(result: Root, inputs: Any) -> Root:
    """`result`, but an error if it is differentiated in `inputs` without a custom rule.

    On differentiating a `lax.scan`, JAX before 0.12 drops the `custom_jvp` rules in its body, so
    that a second derivative would be silently wrong. It keeps a `custom_vjp`.
    """
    return _tripwire(result, jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array)))


@jax.custom_vjp
def _tripwire(result: Any, inputs: list[Any]) -> Any:
    return result


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "JAX has dropped the derivative rule of a projection, as it does before 0.12 for a second "
        "derivative through lax.scan. Upgrade JAX, or write that loop in Python."
    )


_tripwire.defvjp(_refuse, _refuse)


@eqx.filter_custom_jvp
def _attach(parameters: Any, root: Any, *, equations: Any, inverse: Any) -> Any:
    return only_by_rule(root, parameters)


@_attach.def_jvp
def _attach_jvp(primals: Any, tangents: Any, *, equations: Any, inverse: Any) -> Any:
    parameters, root = primals
    root = _attach(parameters, root, equations=equations, inverse=inverse)
    _, push = eqx.filter_jvp(lambda p: equations(root, p), (parameters,), tangents[:1])
    push = jax.tree.map(lambda z, f: jnp.zeros_like(z) if f is None else -f, root, push)
    _, jacobian = jax.linearize(lambda z: equations(z, parameters), root)
    # `custom_linear_solve` retypes what its solves close over, but not their traced bodies.
    known = varying_like(lambda: (root, parameters))(constant((root, parameters)))
    solves = inverse(*known)
    solve, transposed = solves if isinstance(solves, tuple) else (solves, solves)
    # As one vector: JAX cannot transpose a solve if a part of its right side is constant.
    push, unravel = ravel_pytree(push)

    def flat(function: Linear) -> Linear:
        return lambda vector: ravel_pytree(function(unravel(vector)))[0]

    tangent = lax.custom_linear_solve(
        flat(jacobian),
        push,
        solve=lambda _, right: flat(solve)(right),
        transpose_solve=lambda _, right: flat(transposed)(right),
        symmetric=solve is transposed,
    )
    return root, unravel(tangent)
