"""Integer variables: HiGHS for linear problems, and searches over the engine's own solves for the others."""
