"""LatentKroneckerGP, GappyGridGP and GridImputer."""
