"""What a study leaves: blocks of trials, their folder and their metrics."""
