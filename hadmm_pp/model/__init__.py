"""Plain typed data: devices, the linear grid, the problem, errors and notes."""
