"""Estimates from logs: evaluation, comparison, safe optimization and their checks."""
