"""What the benchmarks, and the tests on real recordings, share."""
