"""Agents with momentum, against closed forms, grids and exact geometry."""
