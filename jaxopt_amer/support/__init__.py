"""Checks of input, printing, shapes and files: nothing about options."""
