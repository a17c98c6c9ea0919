"""The Kalman filter and smoother, with gradients."""
