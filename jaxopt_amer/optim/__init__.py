"""optax transformations. They know nothing of options."""
