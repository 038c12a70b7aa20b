"""The Flax networks, the operator, and its range."""
