"""The paper's tables and figures, and the recipes of the shipped operators. Run a module with `python -m`."""
