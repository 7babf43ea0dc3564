"""The learners. They know a plant only through the simulator protocols."""
