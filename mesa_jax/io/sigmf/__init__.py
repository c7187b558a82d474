"""The SigMF reader. `collection.py` is its entry point."""
