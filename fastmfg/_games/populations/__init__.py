"""Several populations that share their states."""
