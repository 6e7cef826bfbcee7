"""The general method: a conic interior-point method with an exact finish.

Its arrays have the batch as their last axis, as in `_linalg/lanes.py`. A number for each anchor has
the shape (1, lanes).
"""
