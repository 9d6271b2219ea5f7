"""The checks that `fit` and `sample` make of their own answer. Each gives findings, and words nothing itself."""
