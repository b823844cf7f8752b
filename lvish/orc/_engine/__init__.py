"""What runs an expression. Read `tokens`, then `run` and `calls`."""
