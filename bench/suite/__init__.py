"""Homeward's benchmarks. `bench/run` installs what they need and starts them."""
