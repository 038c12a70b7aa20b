"""The direct solver, which solves one task by a first guess and then descent. `method.py` says how to add a method."""
