"""Columns in, numbers out: dates, labels, text and validation."""
