"""Run the ``shapsens`` command as ``python -m shapsens``."""

import sys

from shapsens.cli import main

if __name__ == "__main__":
    sys.exit(main())
