"""Arrays, records, jit, factorisations, devices, limits and atomic files."""
