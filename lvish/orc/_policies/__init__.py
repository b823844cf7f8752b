"""A site's options. Each is a link in the chain that `_engine.calls` describes."""
