"""An OpenDSS feeder as a circuit, from OpenDSS's own admittances, and its check by OpenDSS."""
