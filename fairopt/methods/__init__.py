"""Ways to solve a form on a scheme that offers a protocol, and the check of their answers."""
