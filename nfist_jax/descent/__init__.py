"""Stochastic gradient descent: the SOAP optimiser, a pure step, the host's loop, and a progress bar."""
