"""Newton's method on an augmented Lagrangian, for any sets that are made of pieces."""
