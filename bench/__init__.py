"""The benchmarks. Run them with `scripts/bench`; docs/performance.md has the instructions and the results."""
