"""The numerical methods: NumPy in, NumPy out. Rates are in nats, and the power budget is 1."""
