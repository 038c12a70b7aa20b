"""Normalising flows that carry a law through time. They know no problem.

Stored networks and solutions depend on the constants in this folder, so those cannot change.
"""
