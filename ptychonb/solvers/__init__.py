"""Solvers: generators that improve an estimate in place, and yield the fit of each pass."""
