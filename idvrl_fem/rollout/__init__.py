"""The simulator protocols, and running a controller on a simulator."""
