"""The problems: each one's dynamics, costs and rules, in a file of its own."""
