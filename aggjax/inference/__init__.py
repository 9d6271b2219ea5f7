"""Parameters, fitting and sampling."""
