"""Ways to compute with the covariance of the observed rows."""
