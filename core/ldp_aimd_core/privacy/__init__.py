"""All that the privacy guarantee rests on: budgets, their accounting, and the mechanism that spends them."""
