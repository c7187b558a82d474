"""One reader a format, and what they all return."""
