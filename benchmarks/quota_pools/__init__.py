"""Quota pools beside one central token bucket of the same rate and burst."""
