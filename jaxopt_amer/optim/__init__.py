"""optax transformations. They know nothing of options."""

from jaxopt_amer.optim.affine import affine_invariant, averaged_params

__all__ = ["affine_invariant", "averaged_params"]
