"""The convex sets. Their public names are those at the top of `jaxhalpern`."""
