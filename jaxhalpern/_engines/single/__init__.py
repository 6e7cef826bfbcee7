"""Engines for one constraint, or for equations alone, which need no search for an active set."""
