"""Checks of arguments, threads, memory and workspaces: nothing here knows a game."""
