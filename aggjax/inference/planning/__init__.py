"""What a planned experiment will tell: simulated cells' information, and how it adds up."""
