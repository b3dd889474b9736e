"""An application's workload: UUIDs, text, tenants and dates, beside other embedded stores."""
