"""streamlsf."""
