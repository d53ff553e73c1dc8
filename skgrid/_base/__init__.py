"""What the estimators share: prediction, scaling, optimisers, progress and saving."""
