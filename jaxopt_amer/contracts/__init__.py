"""Payoffs and exercise schedules."""
