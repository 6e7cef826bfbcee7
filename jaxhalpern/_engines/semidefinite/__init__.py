"""Newton's method on the dual, for one semidefinite matrix within bounds and rows."""
