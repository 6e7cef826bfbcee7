"""The paper's operators. Their public names are those at the top of `jaxhalpern`."""
