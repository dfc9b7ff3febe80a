"""A file or folder per method. `strategy` says which runs when."""
