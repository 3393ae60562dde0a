"""A short way to build the few objects that a Python loop over `price` makes by the thousand."""

from typing import Any, TypeVar

import equinox as eqx

Class = TypeVar("Class", bound=type)
_THAWED: dict[type, type] = {}


class Construction(type(eqx.Module)):
    """Runs a `quickly_built` class's own `__init__` without equinox's hooks, then freezes it.

    Those hooks look for mistakes in the class, and cost more than a price does.
    """

    def __call__(cls, *given: Any, **named: Any) -> Any:
        __tracebackhide__ = True
        if (thawed := _THAWED.get(cls)) is None:
            return super().__call__(*given, **named)
        made = object.__new__(thawed)
        made.__init__(*given, **named)
        made.__class__ = cls
        return made


def quickly_built(cls: Class) -> Class:
    """For a class with no converter and no `__check_init__`. Its subclasses are built as usual."""
    thawed: Any = type(cls)(
        cls.__name__, (cls,), {"__init__": cls.__init__, "__module__": __name__}
    )
    thawed.__setattr__, thawed.__getattribute__ = object.__setattr__, object.__getattribute__
    _THAWED[cls] = thawed
    return cls
