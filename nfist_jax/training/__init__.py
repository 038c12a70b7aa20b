"""Training an operator on families of tasks."""
