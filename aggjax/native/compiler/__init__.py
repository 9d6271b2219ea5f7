"""From JAX functions of one cell to machine code for several at once.

Nothing here knows of filters.
"""
