"""Sequential quadratic programming around an active-set method: many rows, few dimensions."""
