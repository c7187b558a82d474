"""The tuned objective, its descent and its implicit derivative."""
