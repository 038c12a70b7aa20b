"""Operators, checkpoints and solutions on disk."""
