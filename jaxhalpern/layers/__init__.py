"""Constraints in training: on a network's outputs with Equinox, on parameters with Optax."""

from jaxhalpern.layers._layer import ProjectionLayer
from jaxhalpern.layers._load import load_leaves
from jaxhalpern.layers._params import keep_params_in

__all__ = ["ProjectionLayer", "keep_params_in", "load_leaves"]
