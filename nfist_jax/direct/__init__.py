"""Solving one task: a first guess, then descent."""
