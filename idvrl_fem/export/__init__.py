"""A trained policy as ONNX, or as C."""
