"""Published families of test problems. Each module has a dict `CASES`."""
