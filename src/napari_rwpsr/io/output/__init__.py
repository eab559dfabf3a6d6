"""Putting results on disk: pixels block by block, and curves."""
