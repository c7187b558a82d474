"""Arrays, their one response, and directions with their ambiguities."""
