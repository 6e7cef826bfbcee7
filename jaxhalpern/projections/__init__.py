"""Projections onto single sets, as pure functions.

Each takes a point of shape `(n,)`, or a batch `(..., n)`, and the parameters of one set.
All work under `jit`, `vmap` and `grad`. Wrong shapes raise. If the parameters describe
no set, or an empty one, the result is NaN; `jaxhalpern.solve` tells the causes apart.
"""

from jaxhalpern.projections._cones import psd_cone, second_order_cone
from jaxhalpern.projections._linear import affine, box, halfspace, polyhedron
from jaxhalpern.projections._quadratic import ball, ellipsoid
from jaxhalpern.projections._simplex import l1_ball, simplex

__all__ = [
    "affine",
    "ball",
    "box",
    "ellipsoid",
    "halfspace",
    "l1_ball",
    "polyhedron",
    "psd_cone",
    "second_order_cone",
    "simplex",
]
