"""What can be told of a graph without solving: its terms, ranges, sizes and convexity."""
