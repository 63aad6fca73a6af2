"""The noise table, simulated noise, scores and the report's diagnostics."""
