"""What is done when an attempt cannot start, or ends short of a solution."""
