"""Learning dynamics from snapshots."""
