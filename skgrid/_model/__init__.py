"""What a GP is: its covariance, its noise and their parameters. It knows no solver."""
