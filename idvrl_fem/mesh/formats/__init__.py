"""One reader for each family of mesh files. All of them return a `RawMesh`."""
