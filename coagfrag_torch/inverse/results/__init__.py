"""What a reconstruction returns, and what can be asked of it."""
