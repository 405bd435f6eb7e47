"""What a user who decides alone sees, and what the servers broadcast to it."""
