"""Exact, batched, differentiable projection onto intersections of convex sets."""

from jaxhalpern import projections, rates
from jaxhalpern._cvxpy import CvxpyLayer, from_cvxpy
from jaxhalpern._engines.status import Status
from jaxhalpern._front.minimize import minimize, softmax
from jaxhalpern._front.record import Recording, record
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.solve import project, solve
from jaxhalpern.layers import ProjectionLayer, keep_params_in, load_leaves
from jaxhalpern.methods._dykstra import Dykstra
from jaxhalpern.methods._exact import Newton
from jaxhalpern.methods._halpern import Halpern
from jaxhalpern.methods._interior import InteriorPoint
from jaxhalpern.methods._restarted import RestartedHalpern
from jaxhalpern.operators._classical import CRM, MAP, Cimmino
from jaxhalpern.operators._polyhedral import A3PM, ThreePM
from jaxhalpern.operators._sccrm import SCCRM
from jaxhalpern.schedules import Harmonic, Power
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._block import Block
from jaxhalpern.sets._box import Box
from jaxhalpern.sets._cones import PSDCone, SecondOrderCone
from jaxhalpern.sets._exponential import ExponentialCone, PowerCone
from jaxhalpern.sets._image import Image
from jaxhalpern.sets._linear import Affine, Halfspace, Polyhedron
from jaxhalpern.sets._preimage import Preimage
from jaxhalpern.sets._quadratic import Ball, Ellipsoid
from jaxhalpern.sets._simplex import L1Ball, Simplex
from jaxhalpern.sets._soft import Soft
from jaxhalpern.sets._spectral import NuclearBall, SpectralBall
from jaxhalpern.sets._sublevel import Sublevel
from jaxhalpern.sets._sums import Sums

__version__ = "0.1.0"

__all__ = [
    "A3PM",
    "CRM",
    "MAP",
    "SCCRM",
    "AbstractSet",
    "Affine",
    "Ball",
    "Block",
    "Box",
    "Cimmino",
    "CvxpyLayer",
    "Dykstra",
    "Ellipsoid",
    "ExponentialCone",
    "Halfspace",
    "Halpern",
    "Harmonic",
    "Image",
    "InteriorPoint",
    "L1Ball",
    "Newton",
    "NuclearBall",
    "PSDCone",
    "Polyhedron",
    "Power",
    "PowerCone",
    "Preimage",
    "ProjectionLayer",
    "Recording",
    "RestartedHalpern",
    "SecondOrderCone",
    "Simplex",
    "Soft",
    "Solution",
    "SpectralBall",
    "Status",
    "Sublevel",
    "Sums",
    "ThreePM",
    "from_cvxpy",
    "keep_params_in",
    "load_leaves",
    "minimize",
    "project",
    "projections",
    "rates",
    "record",
    "softmax",
    "solve",
]
