"""The continuous problem: equations, noise, actuators, sensors and targets. No matrices."""
