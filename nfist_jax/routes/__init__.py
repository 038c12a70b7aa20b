"""Path planning for one agent, which gives descent its first guess. It runs on the host, and knows no flow."""
