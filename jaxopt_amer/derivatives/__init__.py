"""Sensitivities, and the guard that makes every derivative of a bound right or refused."""
