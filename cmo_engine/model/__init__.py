"""The expression graph, its exact sparse derivatives, and its reformulations."""
