"""The covariance model, its likelihood and priors, and the `Estimate` that every estimator returns."""
