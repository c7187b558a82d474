"""Small dense algebra on lanes, and the batching of trials. Every factorisation in the package is here."""
