"""Dense count tables."""
