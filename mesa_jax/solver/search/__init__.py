"""Source exchange: from one optimum to a better one."""
