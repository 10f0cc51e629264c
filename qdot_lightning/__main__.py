"""`python -m qdot_lightning` runs the `qdot` command."""

import sys

from qdot_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
