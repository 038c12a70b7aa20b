"""`python -m nfist_jax` is `nfist`."""

import sys

from nfist_jax.cli.main import main

sys.exit(main())
