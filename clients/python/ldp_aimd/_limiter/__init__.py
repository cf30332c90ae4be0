"""A grant as a rate limit."""
