"""The kernel, in layers. Each uses only those before it: tasks, lvars, channels, scopes."""
