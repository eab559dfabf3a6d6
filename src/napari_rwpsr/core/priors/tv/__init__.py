"""Total variation of first and second order."""
