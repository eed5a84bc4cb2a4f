"""One likelihood for a whole experiment: temperatures, treatments and vials."""
