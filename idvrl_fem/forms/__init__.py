"""From a user's UFL to a plant. Only `firedrake/` and `dolfinx/` import those libraries."""
