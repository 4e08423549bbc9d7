"""Compiled loops on plain arrays. They check no bounds: the operator validates before it calls."""
