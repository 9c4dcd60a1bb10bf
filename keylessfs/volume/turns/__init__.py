"""Several writers take turns with the one lease. Safety still rests on its epochs alone."""
