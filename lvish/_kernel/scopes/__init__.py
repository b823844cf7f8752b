"""Scopes: forks, handlers, and the count that tells when they are done."""
