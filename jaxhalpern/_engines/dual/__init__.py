"""Newton's method on the dual: bounds on many coordinates, beside rows and a few quadrics."""
