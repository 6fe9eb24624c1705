"""Objectives: which rates are wanted."""
