"""Values and sparse derivatives of a graph at a point."""
