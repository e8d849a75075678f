"""A seeded simulation of the whole interface. `../README.md` says how to run and extend it."""
