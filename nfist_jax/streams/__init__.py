"""Streams: a mixture of Gaussians that move, whose density, score and velocity are closed-form."""
