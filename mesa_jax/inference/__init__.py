"""Inference around an estimate: source count, errors, fit, outliers, emitters, spectrum, separation, calibration."""
