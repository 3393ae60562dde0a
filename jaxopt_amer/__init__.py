"""Lower and upper bounds for American and Bermudan options, in JAX.

Names load on first use, so that the command line can answer `--help` without loading JAX.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxopt_amer._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module("jaxopt_amer.plot")
        # `from jaxopt_amer import optim` asks here first, and must fall through to the subpackage.
        is_module = name.isidentifier() and importlib.util.find_spec(f"jaxopt_amer.{name}")
        if name == "__all__" or not (name.startswith("_") or is_module):
            api = importlib.import_module("jaxopt_amer._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'jaxopt_amer' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "plot", "__version__"]
