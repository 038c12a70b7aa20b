"""Learning a drift and its noise from snapshots."""
