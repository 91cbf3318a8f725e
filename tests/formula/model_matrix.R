# Usage: Rscript model_matrix.R data.csv formulas.txt folder
# Writes each formula's model matrix, or nothing where R raises an error.
library(splines)
library(MASS)
arguments <- commandArgs(trailingOnly = TRUE)
icuSetCollate(locale = "en_US")
data <- read.csv(arguments[1], check.names = FALSE, encoding = "UTF-8")
lines <- strsplit(readLines(arguments[2], encoding = "UTF-8"), "\t")
for (k in seq_along(lines)) {
  kind <- lines[[k]][2]
  options(contrasts = if (kind == "default") c("contr.treatment", "contr.poly") else c(kind, kind))
  try(silent = TRUE, suppressWarnings({
    frame <- model.frame(as.formula(lines[[k]][1]), data, drop.unused.levels = TRUE)
    x <- model.matrix(attr(frame, "terms"), frame)
    offset <- model.offset(frame)
    y <- as.numeric(model.response(frame)) - if (is.null(offset)) 0 else offset
    estimates <- lm.fit(x, as.numeric(y))$coefficients
    writeLines(
      c(paste(colnames(x), collapse = "\t"), paste(sprintf("%.17g", estimates), collapse = " "),
        paste(sprintf("%.17g", x), collapse = " ")),
      file.path(arguments[3], k - 1)
    )
  }))
}
