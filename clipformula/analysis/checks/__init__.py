"""The warnings: where a design limits the test, and which results deserve less trust."""
