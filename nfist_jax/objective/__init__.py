"""What a flow costs on a task, the gradient of that cost, and how far it is above the optimum."""
