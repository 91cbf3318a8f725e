"""Numbers to text, tables and figures. It computes no statistic."""
