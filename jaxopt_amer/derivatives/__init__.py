"""Derivatives of a bound, and the guard against those that would be wrong."""
