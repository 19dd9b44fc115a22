"""Sensor data in, constraints out: the front ends of graphslam."""
