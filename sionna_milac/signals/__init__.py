"""Converters, detection and bit likelihoods."""
