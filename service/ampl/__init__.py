"""AMPL's files: a model (.nl) becomes an ordinary request, and its result a solution (.sol)."""
