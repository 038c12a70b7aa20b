"""The `nfist` command line."""
