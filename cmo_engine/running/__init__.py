"""From a request to a Result."""
