# Usage: Rscript lme4_timing.R data.csv repeats what formula...
# Prints the least time, in seconds, to fit all the formulas; with what = "summary", to print them too.
# Any other `what` than "fit" is a family for glmer.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
fitter <- function(formula) {
  if (arguments[3] %in% c("fit", "summary")) lmer(formula, data) else glmer(formula, data, arguments[3])
}
work <- function(formulas) {
  for (formula in formulas) {
    fit <- suppressMessages(suppressWarnings(fitter(as.formula(formula))))
    if (arguments[3] == "summary") capture.output(print(summary(fit)))
  }
}
invisible(summary(lmer(Reaction ~ Days + (1 | Subject), sleepstudy)))  # to warm up
cat(min(replicate(as.integer(arguments[2]), system.time(work(arguments[-(1:3)]), gcFirst = FALSE)[["elapsed"]])))
