"""Strategies that know only the past, replayed day by day on the true profiles."""
