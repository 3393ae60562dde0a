"""The Wiener-chaos dual."""
