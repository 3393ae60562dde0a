"""Exercise policies and lower bounds."""
