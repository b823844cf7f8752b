"""What a journal keeps, and how it gets to disk: format 1, as docs/journal-format.md says."""
