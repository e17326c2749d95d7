"""Model predictive control: forecasts, the receding-horizon planner and the closed loop."""
