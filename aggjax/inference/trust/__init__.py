"""The checks that `fit` and `sample` make of their own answer."""
