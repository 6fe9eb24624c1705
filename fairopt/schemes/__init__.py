"""Schemes: which rates can be reached, and what to transmit to reach them."""
