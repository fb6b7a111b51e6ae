"""Two models of one response: whether it is zero, and its size if it is not."""
