"""The bridge to the compiled core in src/core: when it runs, the model that it loads, and the calls to it."""
