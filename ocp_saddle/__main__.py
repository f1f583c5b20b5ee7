"""`python -m ocp_saddle` is the command `ocp-saddle`."""

import sys

from ._cli import main

sys.exit(main())
