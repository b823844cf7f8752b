"""What expressions do differently in a journal's block. `_engine.places` has the idea."""
