"""Bounds and points from SCIP's spatial branch and bound, in a process of its own."""
