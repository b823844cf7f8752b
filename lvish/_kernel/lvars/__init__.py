"""LVars: the general one, and those that change in place or index their waiters."""
