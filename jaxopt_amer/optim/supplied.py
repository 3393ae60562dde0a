"""Takes in an optimizer that a user passes to a method."""

import inspect
from typing import Any

import optax

Optimizer = optax.GradientTransformation | optax.MultiSteps


def checked_optimizer(optimizer: Optimizer | None) -> Optimizer | None:
    works = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not works):
        raise ValueError(
            "optimizer must come from optax, such as optax.adam(0.01), or have the same init and "
            f"update, but got {optimizer!r}."
        )
    return optimizer


def with_wanted_extras(optimizer: Optimizer) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, whose update is passed just the keywords that it takes, such as `value`.

    optax's own wrapper goes by the class, and so keeps them all from `MultiSteps`.
    """
    wanted = inspect.signature(optimizer.update).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in wanted.values())
    # The first three are the gradient, the state and the parameters, whatever their names.
    taken = list(wanted)[:3]

    def update(updates: Any, state: Any, params: Any = None, **extras: Any) -> Any:
        names = (extras.keys() if takes_all else extras.keys() & wanted.keys()) - set(taken)
        return optimizer.update(updates, state, params, **{name: extras[name] for name in names})

    return optax.GradientTransformationExtraArgs(optimizer.init, update)
