"""The moment equations, and how they cross one segment."""
