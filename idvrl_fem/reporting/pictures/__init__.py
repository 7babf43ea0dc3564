"""Drawing. PyVista runs in a process of its own, and Matplotlib stands in where it cannot."""
