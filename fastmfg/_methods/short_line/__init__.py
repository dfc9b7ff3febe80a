"""Newton's method for a quadratic game on a line whose arrays fit in the cache."""
