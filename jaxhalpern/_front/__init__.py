"""The entry points: check, choose a method, solve, differentiate, report."""
