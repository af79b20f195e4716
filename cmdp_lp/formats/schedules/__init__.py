"""Schedules of several loops in files."""
