"""The noise table, simulated noise, scores against a reference, and the verdict without one."""
