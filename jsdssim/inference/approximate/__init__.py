"""All that is not linear or not Gaussian, as a series of problems that are."""
