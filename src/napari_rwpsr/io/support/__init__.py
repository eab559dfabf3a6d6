"""Helpers for all of `io`: atomic writes, optional libraries, lazy arrays and text files."""
