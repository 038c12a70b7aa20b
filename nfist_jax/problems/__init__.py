"""Dynamics, costs and rules: a file for each problem."""
