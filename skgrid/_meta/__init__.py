"""Estimators that choose or wrap the others."""
