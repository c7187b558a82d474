"""Which imperfections a trial's data ask for, judged in nats from the likelihood's expansion at an optimum."""
