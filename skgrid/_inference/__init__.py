"""What every method does with a model: learn it, condition it, and predict with error bars."""
