"""Optional integrations. Each needs its extra, and importing `streamlsf` loads none."""
