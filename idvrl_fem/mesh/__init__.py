"""Files and generators, turned into a checked mesh with named boundaries and regions."""
