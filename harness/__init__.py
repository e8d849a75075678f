"""Throwaway clusters and a thin client, for the tests and the benchmark."""
