"""The Wiener-chaos dual."""

__all__ = []
