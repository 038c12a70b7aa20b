"""What the user holds: fields, rollouts and paths."""
