"""The established estimators that MESA is compared with, one file for each family."""
