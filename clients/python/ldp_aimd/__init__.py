"""Agents that share a pool's capacity without revealing their costs."""
