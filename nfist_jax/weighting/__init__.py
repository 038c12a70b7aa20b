"""Importance sampling of the optimal path measure, with a flow as the proposal, and its derivative in the task."""
