"""The integral-equation engine."""
