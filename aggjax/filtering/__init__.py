"""The verbs that take parameter values as given: `log_likelihood`, `filter`, `smooth` and `moments`."""
