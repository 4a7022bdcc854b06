"""A module for each question, and the one runner that opens, answers and keeps them."""
