"""Channels: an LVar of a sequence, its two kinds of end, and the buffer between them."""
