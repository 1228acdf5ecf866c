"""`python -m fem_robust` is the `fem-robust` command."""

import sys

from fem_robust.cli import main

sys.exit(main())
