"""Numbers to results, tables and figures."""
