"""Lower and upper bounds for American and Bermudan options, in JAX.

Each name loads only its own modules, on first use. So `--help` needs no JAX, and a price no optax.
"""

import ast
import functools
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxopt_amer._api import *  # noqa: F403
else:

    @functools.cache
    def _homes() -> dict[str, str]:
        """The module of each public name, read from `_api` without running it."""
        source = importlib.util.find_spec("jaxopt_amer._api").loader.get_source("jaxopt_amer._api")
        imports = [node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom)]
        return {alias.name: node.module for node in imports for alias in node.names}

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module("jaxopt_amer.plot")
        if name == "__all__":
            return importlib.import_module("jaxopt_amer._api").__all__
        if module := _homes().get(name):
            globals()[name] = found = getattr(importlib.import_module(module), name)
            return found
        raise AttributeError(f"module 'jaxopt_amer' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*_homes(), "plot", "__version__"]
