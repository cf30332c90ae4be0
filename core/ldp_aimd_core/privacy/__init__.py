"""Budgets, their arithmetic, the gate that spends them, and what is made of its releases."""
