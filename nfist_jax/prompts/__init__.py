"""How an operator reads a task: a file for each problem, and a table that ties the two."""
