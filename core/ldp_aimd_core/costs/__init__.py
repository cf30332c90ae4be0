"""What a cost is: formulas, the algebra that keeps them convex, and the costs of many agents as arrays."""
