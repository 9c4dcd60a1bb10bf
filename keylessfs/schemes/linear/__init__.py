"""The algebra that the linear schemes share."""
