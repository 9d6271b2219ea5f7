"""What the methods that carry a mean and a covariance have in common."""
