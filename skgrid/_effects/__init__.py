"""Additive effects: everything is a term with a variance, and one rule learns them all."""
