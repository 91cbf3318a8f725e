# Usage: Rscript script.R data.csv answers.tsv
# What lme4, emmeans and car answer along an ordinary analysis: a name and its numbers on each line.
suppressMessages({library(lme4); library(emmeans); library(splines)})
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
d$id <- factor(d$id)
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE, msg.nesting = FALSE)
lines <- character()
say <- function(name, values) {
  lines <<- c(lines, paste(c(name, format(as.numeric(values), digits = 12)), collapse = "\t"))
}
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(text, ...) suppressMessages(lmer(as.formula(text), d, control = tight, ...))
estimates <- function(grid, ...) {
  table <- summary(grid, ...)
  table[[attr(table, "estName")]]
}
means <- function(name, model, specs, ..., type = "link") {
  grid <- emmeans(model, as.formula(specs), ..., type = type)
  say(name, estimates(grid))
  say(paste(name, "pairs"), estimates(pairs(grid)))
}

curved <- fit("y2 ~ f * (t + I(t^2)) + (1 | id)")
means("curved", curved, "~ f")
means("at", curved, "~ f | t", at = list(t = c(2, 7)))
trends <- emtrends(curved, ~f, var = "t")
say("trends", estimates(trends))
say("trends pairs", estimates(pairs(trends)))
bases <- fit("y2 ~ f * (poly(x, 2) + ns(z, 3) + log(t)) + scale(w) + (1 | id)")
means("bases", bases, "~ f")
means("factor and number", fit("y2 ~ factor(room) + room:x + (1 | id)"), "~ room")
cells <- fit("y2 ~ f * g * two + offset(log(t)) + (1 | id)")
means("cells", cells, "~ f * g")
means("by", cells, "~ g | f * two")
nested <- fit("y2 ~ g / kind + f + (1 | id)")
means("nested outer", nested, "~ g")
means("nested inner", nested, "~ kind")
logistic <- glm(hit ~ f * g + x, binomial, d, control = list(epsilon = 1e-12))
means("link", logistic, "~ f | g")
means("response", logistic, "~ f | g", type = "response")
for (type in c("deviance", "pearson", "response")) say(paste(type, "residuals"), residuals(logistic, type))

new <- data.frame(f = c("c", "a"), x = c(3, 0), z = c(0.1, -4), t = c(2, 12), w = 1:2, id = c(7, 2))
say("predict", predict(bases, new))
say("predict fixed", predict(bases, new, re.form = NA))
for (name in c("slopes", "crossed")) {
  bars <- if (name == "slopes") "(x | id)" else "(x || id) + (1 | item)"
  model <- lmer(as.formula(paste("y2 ~ x + gap +", bars)), d, weights = w, na.action = na.exclude,
                REML = name == "slopes", control = tight)
  say(paste(name, "fitted"), fitted(model))
  say(paste(name, "residuals"), residuals(model))
  say(paste(name, "ranef"), as.matrix(ranef(model)$id))
  say(paste(name, "coef"), as.matrix(coef(model)$id))
  say(paste(name, "fit"), c(sigma(model), logLik(model), AIC(model), BIC(model)))
}
pasted <- lmer(y2 ~ f + scale(x) + (1 | id), d, REML = FALSE, subset = t > 2 & g != "x", weights = 1 / w,
               offset = z / 2, contrasts = list(f = contr.sum), control = tight)
say("pasted", c(fixef(pasted), deviance(pasted), nobs(pasted)))
writeLines(lines, arguments[2])
