# Usage: Rscript planning.R data.csv formula what
# With what = "loop", times 1,000 rounds of simulate and lmer. Any other is a family for glmer.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
seconds <- system.time(suppressMessages(suppressWarnings(if (arguments[3] == "loop") {
  fit <- lmer(formula, data)
  for (y in simulate(fit, 1000)) {
    data[[all.vars(formula)[1]]] <- y
    coef(summary(lmer(formula, data)))
  }
} else if (arguments[3] == "negative.binomial") {
  fit <- glmer.nb(formula, data)
} else {
  fit <- glmer(formula, data, eval(parse(text = arguments[3])))
})))[["elapsed"]]
cat(jsonlite::toJSON(digits = 10, list(
  seconds = seconds, aic = AIC(fit), estimate = fixef(fit), error = sqrt(diag(as.matrix(vcov(fit))))
)))
