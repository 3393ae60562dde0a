"""Parametric exercise boundaries."""

__all__ = []
