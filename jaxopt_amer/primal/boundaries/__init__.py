"""Parametric exercise boundaries."""
