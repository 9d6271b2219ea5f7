"""The aggjax command, and its study file."""
