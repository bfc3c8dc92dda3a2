"""What a point is, judged from the point alone."""
