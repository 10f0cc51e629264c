"""A calibration measures the detector from the fit of one trace, for people and for the simulator."""
