"""Conditions on variables as binaries. `rewrite.py` has the order of things."""
