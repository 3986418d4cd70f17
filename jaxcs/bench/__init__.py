"""What `jaxcs bench` measures and writes. Nothing here is public."""
