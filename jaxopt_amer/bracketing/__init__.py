"""Puts a policy and a martingale together."""
