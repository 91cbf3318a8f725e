"""The optional bridge to R: lme4 as the engine, and models fitted in R."""
