"""The CPU engine: a filter's JAX maths, turned into vector code for each model. docs/architecture.md describes it."""
