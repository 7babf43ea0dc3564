"""A problem on a space becomes a plant."""
