"""One module per file format, each with a `read`, a `write` or both, listed in `table`."""
