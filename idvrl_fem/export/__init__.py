"""A trained policy as C, ONNX, an FMU or MAT files."""
