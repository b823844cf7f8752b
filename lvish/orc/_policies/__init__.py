"""A site's options.

Each has a state machine that is given the time and does no I/O, and a thin policy that applies it
to calls. `chain` puts them in order.
"""
