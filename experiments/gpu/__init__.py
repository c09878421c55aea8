"""`make gpu`: check the library on an accelerator, and time it beside the same machine's CPU."""
