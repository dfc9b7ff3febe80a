"""Games with a user's own compiled Hamiltonian."""
