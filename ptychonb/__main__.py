"""`python -m ptychonb`."""

import sys

from .cli import main

sys.exit(main())
