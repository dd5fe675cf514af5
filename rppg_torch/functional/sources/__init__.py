"""From several traces to one pulse: projections, PCA and ICA, and the choice of a component."""
