"""Classical estimators: Algorithm 1, maximum likelihood, the posterior mean, and the prior alone."""
