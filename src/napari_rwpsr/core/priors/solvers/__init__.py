"""What several of the least-squares priors share."""
