"""Arrays, checked pytrees, compilation, control flow, factorisations, devices, limits and atomic files."""
