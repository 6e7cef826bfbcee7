"""The projection in KL divergence onto linear sets, by Newton's method on the dual.

Its arrays have the batch as their last axis, as in `_linalg/lanes.py`.
"""
