"""One reader for each family of mesh files. Its `read` takes a `Source`, and gives a `RawMesh`."""
