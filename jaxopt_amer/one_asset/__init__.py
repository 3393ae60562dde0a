"""Deterministic engines for one asset."""

__all__ = []
