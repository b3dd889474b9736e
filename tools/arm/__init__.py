"""Commands that run the ARM build under emulation."""
