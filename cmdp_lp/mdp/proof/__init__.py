"""Judging an answer: the gate that every proposal passes, and the rational checker."""
