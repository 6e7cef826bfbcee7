"""Linear algebra that knows no constraint."""
