"""The search for the best point anywhere: our starts find points, and SCIP proves them."""
