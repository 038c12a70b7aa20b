"""Ways to carry a law through time. They know no problem."""
