"""Sensor data in, estimates and constraints out: filters to compare with, and a simulator."""
