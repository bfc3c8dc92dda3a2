"""The methods, each of which takes a start to a verdict."""
