"""What the executable models of the papers share: a way to read text, and limits."""
