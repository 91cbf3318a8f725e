# Usage: Rscript lme4_timing.R data.csv repeats what formula...
# Prints the least time, in seconds, to fit all the formulas; with what = "summary", to print them too.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
work <- function(formulas) {
  for (formula in formulas) {
    fit <- suppressMessages(suppressWarnings(lmer(as.formula(formula), data)))
    if (arguments[3] == "summary") capture.output(print(summary(fit)))
  }
}
work(arguments[4])
cat(min(replicate(as.integer(arguments[2]), system.time(work(arguments[-(1:3)]), gcFirst = FALSE)[["elapsed"]])))
