"""Judging a given policy, by the certificate or by sending packets."""
