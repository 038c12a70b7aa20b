"""Transport plans between the components of mixtures, which turn a task's laws into weighted streams."""
