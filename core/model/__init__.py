"""What errors are: components, their covariance, what they describe, and the file that holds them."""
