"""The `Solution` that the user holds, with its fields, rollouts, paths and report."""
