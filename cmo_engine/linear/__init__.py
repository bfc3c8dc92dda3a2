"""Linear solves: several factorizations behind small interfaces."""
