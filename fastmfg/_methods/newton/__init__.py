"""Newton's method in u and θ together."""
