"""Learning a drift and its noise from snapshots, by matching simulated moments to observed ones."""
