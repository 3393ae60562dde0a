"""Martingales and upper bounds."""
