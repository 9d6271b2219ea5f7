"""A cheap copy of a method's log-likelihood round a posterior, and exact sampling by way of it."""
