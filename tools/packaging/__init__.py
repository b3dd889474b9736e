"""Commands that build and install streamlsf, and its released versions."""
