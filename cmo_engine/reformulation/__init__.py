"""Rewrites of a problem into one that solves better, and the way back."""
