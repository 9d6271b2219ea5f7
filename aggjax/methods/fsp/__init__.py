"""The finite state projection."""
