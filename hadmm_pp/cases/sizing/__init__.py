"""The cheapest further batteries with which some cases keep their limits."""
