"""Drawing ensembles from any posterior."""
