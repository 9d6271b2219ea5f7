"""Single steps of Markov chains, for any log density."""
