"""From moments to a `Selection`: who stays, and why."""
