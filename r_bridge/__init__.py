"""The optional bridge to R. It installs as clipformula.r_bridge."""
