"""`analyse`: from a recording to an answer, with its findings and warnings, and the store of compiled programs."""
