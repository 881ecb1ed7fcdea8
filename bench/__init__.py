"""The benchmarks. `scripts/bench` builds a release and runs them."""
