"""From a Firedrake user's UFL to a plant. `problem`, `system` and `plant` need no Firedrake."""
