# Runs analyses written as R text, and gives each one's answers as a line of JSON.
# Usage: Rscript answers.R cases.json answers.jsonl
suppressMessages({
  library(nlme); library(afex); library(lmerTest); library(emmeans); library(splines)
})
invisible(Sys.setlocale("LC_COLLATE", "C"))
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE, msg.nesting = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE)
tight_lme <- lmeControl(niterEM = 100, msMaxIter = 300, returnObject = TRUE)
# glm ties its test of rank to its tolerance, so it is restarted instead of being tightened.
restarted <- function(x, y, start = NULL, ...) {
  for (round in 1:25) {
    fit <- glm.fit(x, y, start = start, ...)
    start <- ifelse(is.na(fit$coefficients), 0, fit$coefficients)
  }
  fit
}

# car does not return its hypotheses, so they are caught on their way to being tested.
caught <- new.env()
for (name in c("linearHypothesis", "linearHypothesis.default")) suppressMessages(trace(
  name, where = asNamespace("car"), print = FALSE,
  quote(caught$rows <- c(caught$rows, list(
    if (exists("hypothesis.matrix", inherits = FALSE)) hypothesis.matrix else list(...)[[1]]
  )))
))
car_rows <- function(m, type) {
  caught$rows <- list()
  table <- if (inherits(m, "lm")) {
    car:::Anova.default(m, type = type, vcov. = vcov(m, complete = FALSE), singular.ok = TRUE)
  } else car::Anova(m, type = type, singular.ok = TRUE)
  terms <- setdiff(rownames(table)[table$Df > 0], "Residuals")
  setNames(caught$rows, terms)[terms != "(Intercept)"]
}
# lmerTest's hypotheses, which the model matrix decides.
lmer_rows <- function(m, type) {
  twin <- plain(m)
  rows <- if (type == 3) lmerTest:::get_contrasts_type3(twin) else lmerTest:::get_contrasts_type1(twin)
  lapply(Filter(nrow, rows), \(own) own[, names(coefficients(m)), drop = FALSE])
}
# What anova() of an lm takes its sums of squares from.
sequential_rows <- function(m) {
  kept <- seq_len(m$rank)
  terms <- c("(Intercept)", labels(terms(m)))[attr(model.matrix(m), "assign")[m$qr$pivot[kept]] + 1]
  rows <- split.data.frame(qr.R(m$qr)[kept, kept], factor(terms, unique(terms)))
  rows[names(rows) != "(Intercept)"]
}
lacking_rows <- function(m, change) {
  x <- design(m)
  smaller <- model.matrix(update(formula(delete.response(terms(plain(m)))), change), model.frame(plain(m)))
  list(crossprod(MASS::Null(qr.coef(qr(x), smaller)), diag(ncol(x))))
}

plain <- function(m) {
  if (inherits(m, "lme")) lm(formula(m), d[rownames(m$fitted), ]) else m
}
coefficients <- function(m) if (inherits(m, "lm")) na.omit(coef(m)) else fixef(m)
design <- function(m) model.matrix(plain(m))[, names(coefficients(m)), drop = FALSE]

robust <- function(m, d) {
  cluster <- d[rownames(model.frame(plain(m))), "id"]
  if (inherits(m, "lm")) return(sandwich::vcovCL(m, cluster, type = "HC0"))
  # clubSandwich leaves out offsets, and scales the bread of lme's ML fits by n / (n - p).
  if (is.null(model.offset(model.frame(plain(m)))) && !(inherits(m, "lme") && m$method == "ML"))
    tryCatch(as.matrix(clubSandwich::vcovCR(m, cluster, type = "CR1")), error = \(e) NULL)
}

describe_fit <- function(m, v) {
  frame <- model.frame(plain(m))
  is_glm <- inherits(m, "glm")
  list(
    rows = as.integer(rownames(frame)), names = names(coefficients(m)), x = design(m),
    y = as.numeric(if (is_glm) m$y else model.response(frame)),
    weights = if (is_glm) m$prior.weights else model.weights(frame), offset = model.offset(frame),
    estimate = as.numeric(coefficients(m)), vcov = v,
    criterion = if (!inherits(m, "lm")) -2 * as.numeric(logLik(m))
  )
}

describe <- function(answer, m) {
  if (inherits(answer, "emm_list")) answer <- answer$contrasts
  if (is.numeric(answer)) return(list(values = as.numeric(answer)))
  if (!inherits(answer, "emmGrid")) return(list(names = names(answer), hypotheses = unname(answer)))
  table <- summary(answer, infer = FALSE)
  shown <- if (is.null(answer@misc$display)) TRUE else answer@misc$display
  offsets <- if (is.null(answer@grid$.offset.)) 0 * answer@linfct[, 1] else answer@grid$.offset.
  list(
    labels = lapply(table[c(attr(table, "pri.vars"), attr(table, "by.vars"))], as.character),
    by = attr(table, "by.vars"), estimate = table[[attr(table, "estName")]], std_error = table$SE,
    rows = answer@linfct[shown, !is.na(answer@bhat), drop = FALSE], offsets = as.numeric(offsets)[shown]
  )
}

# The questions of models.py.
tight_glmer <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-8), tolPwrss = 1e-12)
`%>%` <- magrittr::`%>%`
for (name in c("glmmTMB", "nbinom1", "nbinom2", "beta_family", "tweedie"))
  assign(name, getExportedValue("glmmTMB", name))
geeglm <- geepack::geeglm
glmmPQL <- MASS::glmmPQL
estimates <- function(m) {
  table <- if (inherits(m, c("lme", "gls"))) summary(m)$tTable else coef(summary(m))
  table <- if (inherits(m, "glmmTMB")) table$cond else table
  has_criterion <- inherits(m, c("lmerMod", "glmmTMB", "lme")) && !inherits(m, "glmmPQL")
  list(
    n = if (inherits(m, "geeglm")) length(m$y) else nobs(m), names = rownames(table),
    estimate = table[, 1], std_error = table[, 2],
    criterion = if (has_criterion) na.omit(-2 * as.numeric(logLik(m)))
  )
}
reported <- function(m) {
  new <- na.omit(d)[seq(1, nrow(na.omit(d)), 7), ]
  found <- c(estimates(m), list(
    loglik = as.numeric(logLik(m)), criteria = c(AIC(m), BIC(m)), fitted = fitted(m),
    predicted = predict(m, new), population = predict(m, new, re.form = NA, type = "response")
  ))
  if (inherits(m, "glmmTMB")) return(if (is.na(logLik(m))) stop("no fit") else found)
  c(found, list(
    variances = sort(as.data.frame(VarCorr(m))$vcov), ranef = unlist(ranef(m)$id),
    residuals = residuals(m), overdispersion = sum(residuals(m, "pearson")^2) / df.residual(m),
    # glmer's finite differences sometimes miss, and glmmTMB's derivatives are exact.
    other_error = if (isGLMM(m) && family(m)$family %in% c("binomial", "poisson"))
      coef(summary(glmmTMB(formula(m), d, family(m))))$cond[, 2],
    vif = tryCatch(as.matrix(car::vif(m))[, 1], error = \(e) NULL)
  ))
}
chain <- function(m, first, second = NULL) {
  m1 <- update(m, first)
  table <- if (is.null(second)) anova(m, m1) else anova(m, m1, update(m1, second))
  list(df = table$Df[-1], statistic = table$Chisq[-1], p = table[["Pr(>Chisq)"]][-1],
       loglik = table$logLik)
}

run <- function(case) {
  home <- globalenv()  # where emmeans and lme look for the data
  home$d <- read.csv(text = case$csv, na.strings = "")
  eval(parse(text = case$prepare), home)
  home$m <- eval(parse(text = case$fit), home)
  if (inherits(home$m, "mixed")) home$m <- home$m$full_model
  if (!is.null(case$question)) return(eval(parse(text = case$question), home))
  home$used <- home$d[rownames(model.frame(plain(home$m))), ]
  v <- robust(home$m, home$d)
  home$robust_vcov <- if (is.null(v)) as.matrix(vcov(home$m)) else v
  answer <- tryCatch(describe(eval(parse(text = case$chain), home), home$m), error = failure)
  list(fit = describe_fit(home$m, v), answer = answer)
}

failure <- function(e) list(error = conditionMessage(e))
files <- commandArgs(TRUE)
out <- file(files[2], "w")
for (case in jsonlite::read_json(files[1])) {
  answer <- tryCatch(suppressWarnings(suppressMessages(run(case))), error = failure)
  writeLines(jsonlite::toJSON(answer, digits = I(12), na = "null", null = "null"), out)
}
close(out)
