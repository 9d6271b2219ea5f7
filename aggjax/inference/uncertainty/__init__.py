"""The statistics round an optimum: its information, its profile likelihoods, and replicates of its experiment."""
