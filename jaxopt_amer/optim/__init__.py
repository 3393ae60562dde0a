"""optax transformations. They know nothing of options."""

__all__ = []
