"""Matrix equations and compiling, with no notion of a plant."""
