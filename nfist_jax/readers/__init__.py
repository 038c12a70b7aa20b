"""Readers of task files, tables and maps."""
