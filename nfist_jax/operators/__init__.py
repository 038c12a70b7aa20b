"""The Flax networks, the operator, and its range.

Stored operators depend on the networks' sizes and constants, and on the names given to their layers and parameters.
"""
