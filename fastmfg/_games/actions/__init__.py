"""Games stated as a table of states, actions and targets."""
