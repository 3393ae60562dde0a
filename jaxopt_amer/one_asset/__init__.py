"""Deterministic engines for one asset."""
