"""Linear solvers. They know a graph and its coefficients, and no model."""
