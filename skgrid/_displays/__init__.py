"""What lies behind `skgrid.plot`."""
