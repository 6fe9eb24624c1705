"""Work made of many solves: orders, Monte Carlo, solver benchmarks and the paper's experiments."""
