"""The iterations. Their public names are those at the top of `jaxhalpern`."""
