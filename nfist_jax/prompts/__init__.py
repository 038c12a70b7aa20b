"""Encoding a task as a prompt for an operator. Each problem has a file with its encoder, and `table.py` lists them.

Stored operators depend on every number that goes into a token, a site or a trait, and on the traits' names.
"""
