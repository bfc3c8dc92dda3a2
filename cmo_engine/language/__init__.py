"""From expression text to a model: tokens, syntax, the function table, expansion and LaTeX."""
