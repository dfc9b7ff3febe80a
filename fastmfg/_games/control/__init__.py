"""`ControlGame`: from functions as on paper to upwind rates."""
