"""Games: a graph, and a way to evaluate h and α* on it."""
