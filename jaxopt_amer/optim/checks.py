"""Checks an optimizer that a user passes to a method."""

import optax


def checked_optimizer(
    optimizer: optax.GradientTransformation | optax.MultiSteps | None,
) -> optax.GradientTransformation | None:
    if isinstance(optimizer, optax.MultiSteps):
        return optimizer.gradient_transformation()
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must come from optax, such as optax.adam(0.01), but got {optimizer!r}."
        )
    return optimizer
