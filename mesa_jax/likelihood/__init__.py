"""The model's unknowns, its covariance, derivatives, information and priors."""
