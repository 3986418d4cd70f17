"""The parts of `jaxcs recover`: the signal's model, the method, the run, and what is shown."""
