"""What an estimator is given and returns, and the frame that screens a trial and restores its units."""
