"""A day that is planned from the days before it, to hold at a confidence."""
