"""Scenarios run in one process, and scored against the optimum that a planner would find."""
