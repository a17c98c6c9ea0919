"""Transfer functions and additive models: y = Wα + Σ Xψ + Σ Zu + e, with or without a link."""
