"""Sum rate against fairness: the cake-cut curve, the tri-stage design and the exact frontier."""
