"""Problems and constraints that are written in CVXPY. That package is imported only on use."""

from jaxhalpern._cvxpy.api import CvxpyLayer, from_cvxpy

__all__ = ["CvxpyLayer", "from_cvxpy"]
