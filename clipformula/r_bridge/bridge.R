# The R side of the bridge. The file's value is the list of functions that Python calls.
local({
  # Fit one model. Every name in the formula is made here, so no user text is ever parsed.
  fit <- function(y, x, weights, zs, groups, reml) {
    n <- length(y)
    data <- data.frame(y = y)
    terms <- "0"
    if (length(x) > 0) {
      data$x <- matrix(x, n)
      terms <- c(terms, "x")
    }
    for (k in seq_along(zs)) {
      data[[paste0("z", k)]] <- matrix(zs[[k]], n)
      data[[paste0("g", k)]] <- factor(groups[[k]])
      terms <- c(terms, sprintf("(0 + z%d | g%d)", k, k))
    }
    control <- lme4::lmerControl(
      optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
      check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.scaleX = "ignore"
    )
    said <- character()
    keep <- function(condition) said <<- c(said, conditionMessage(condition))
    covariances <- tryCatch(
      withCallingHandlers(
        {
          model <- lme4::lmer(
            stats::reformulate(terms, "y"), data, REML = reml, weights = weights, control = control
          )
          relative <- lme4::VarCorr(model, sigma = 1)
          lapply(seq_along(zs), function(k) as.numeric(relative[[paste0("g", k)]]))
        },
        warning = function(w) { keep(w); invokeRestart("muffleWarning") },
        message = function(m) { keep(m); invokeRestart("muffleMessage") }
      ),
      error = function(e) { keep(e); list() }
    )
    list(covariances = covariances, messages = said)
  }

  kind <- function(model) {
    if (isS4(model) && inherits(model, c("lmerMod", "glmerMod"))) "mixed" else class(model)[1]
  }

  column <- function(values) {
    if (is.character(values)) values <- factor(values)
    labels <- as.character(if (is.factor(values)) levels(values) else colnames(values))
    list(
      values = as.numeric(values),
      rows = NROW(values),
      type = if (is.ordered(values)) "ordered" else if (is.factor(values)) "factor" else typeof(values),
      labels = enc2utf8(replace(labels, is.na(labels), "NA"))
    )
  }

  # A standard coding goes by its name, and any other as its matrix.
  contrast <- function(choice, values) {
    if (is.character(choice) && choice %in% paste0("contr.", c("treatment", "sum", "helmert", "poly", "SAS"))) {
      return(choice)
    }
    if (is.character(choice)) choice <- get(choice, globalenv())(levels(as.factor(values)))
    column(as.matrix(choice))
  }

  describe <- function(model) {
    frame <- stats::model.frame(model)
    x <- lme4::getME(model, "X")
    used <- attr(x, "contrasts")
    formula <- stats::formula(model)
    list(
      formula = enc2utf8(paste(deparse(formula, width.cutoff = 500L), collapse = " ")),
      functions = enc2utf8(setdiff(all.names(formula), all.vars(formula))),
      names = enc2utf8(names(frame)),
      columns = unname(lapply(frame, column)),
      contrast_names = enc2utf8(as.character(names(used))),
      contrasts = lapply(names(used), function(name) contrast(used[[name]], frame[[name]])),
      x = as.numeric(x),
      n = nrow(x),
      reml = lme4::isREML(model) || lme4::isGLMM(model),
      family = c(stats::family(model)$family, stats::family(model)$link)
    )
  }

  list(
    fit = fit, kind = kind, describe = describe,
    has_lme4 = function() requireNamespace("lme4", quietly = TRUE)
  )
})
