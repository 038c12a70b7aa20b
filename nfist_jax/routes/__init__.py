"""Lattices, rasters and the search for routes. It runs on the host, and knows no flow."""
