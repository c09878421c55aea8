"""``python -m smgjax`` runs the command line."""

import sys

from smgjax._cli import main

if __name__ == "__main__":
    sys.exit(main())
