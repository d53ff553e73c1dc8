"""One recipe for every fit, and the one judge that chooses it."""
