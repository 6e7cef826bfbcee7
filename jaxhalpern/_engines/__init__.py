"""The exact solvers. They take arrays, and know no set."""
