"""The named trees."""
