"""Monte Carlo studies: their definition, running and stored results."""
