"""What a fit sees of a state. Saved fits depend on it, so it is part of their format."""
