"""What can be said about an answer, beyond the answer."""
