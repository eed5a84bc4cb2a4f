"""Models, likelihoods, fitting, checks and saved fits."""
