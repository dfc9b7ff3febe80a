"""Newton's method with sweeps."""
