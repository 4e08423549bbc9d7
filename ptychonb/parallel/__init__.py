"""Sharing work among threads, and among MPI ranks."""
