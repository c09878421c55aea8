"""Raise the version with any change to the search: checkpoints tell releases apart by it."""

import time

__version__ = "0.10.0"
IMPORTED_AT = time.time()  # before any other module: a file changed later may not be what runs
