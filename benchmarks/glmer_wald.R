# Usage: Rscript glmer_wald.R data.csv results.csv family formula...
# Fits each formula to the data, and writes the Wald p-value of x; 1 where glmer stops.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
control <- glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
p_value <- function(formula) tryCatch({
  fit <- suppressMessages(suppressWarnings(glmer(as.formula(formula), data, arguments[3], control)))
  2 * pnorm(-abs(fixef(fit)[["x"]]) / sqrt(vcov(fit)["x", "x"]))
}, error = function(e) 1)
write.csv(data.frame(p = sapply(arguments[-(1:3)], p_value)), arguments[2], row.names = FALSE)
