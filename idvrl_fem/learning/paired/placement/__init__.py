"""Learn where the actuators and the sensors should be."""
