"""Sparse matrices, and the solves with B·diag·Bᵀ + diag that their pattern allows."""
