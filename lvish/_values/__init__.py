"""How values are stored, by LVars on Redis and by journals alike."""
