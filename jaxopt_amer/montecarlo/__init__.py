"""The Monte Carlo core: random draws, blocks, estimates, and the two interfaces."""
