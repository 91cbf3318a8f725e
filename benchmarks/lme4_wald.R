# Usage: Rscript lme4_wald.R data.csv results.csv formula...
# Fits each formula to each run of the data, and writes the estimate of x with its standard error.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
control <- lmerControl(calc.derivs = FALSE)
results <- list()
for (run in split(data, data$run)) {
  for (formula in arguments[-(1:2)]) {
    fit <- suppressMessages(suppressWarnings(lmer(as.formula(formula), run, control = control)))
    results[[length(results) + 1]] <- c(fixef(fit)[["x"]], sqrt(vcov(fit)["x", "x"]))
  }
}
write.csv(do.call(rbind, results), arguments[2], row.names = FALSE)
