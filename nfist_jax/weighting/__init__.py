"""Weighing a flow's paths towards the optimal law, whose derivative in the task is that of the weights."""
