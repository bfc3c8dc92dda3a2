"""From a syntax tree to nodes of the graph. `functions.py` is the table of functions."""
