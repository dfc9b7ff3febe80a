"""Users' Python functions: copying them with their values, pickling them, and noticing changes."""
