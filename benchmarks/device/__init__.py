"""Whether the library is right on the device that JAX finds, and how fast it is there."""
