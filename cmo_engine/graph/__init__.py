"""The expression graph: its nodes, their values and their sparse derivatives."""
