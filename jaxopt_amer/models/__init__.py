"""The dynamics of the underlying prices."""
