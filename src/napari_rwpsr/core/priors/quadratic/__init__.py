"""The closed forms, which are the paper's method."""
