"""What a flow costs on a task, and how far that is from the least."""
