"""The `jaxopt-amer` command."""
