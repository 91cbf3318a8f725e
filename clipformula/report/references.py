"""The works that a report can cite, in APA style."""

REFERENCES = {
    "Andreella & Finos, 2026": (
        "Andreella, A., & Finos, L. (2026). Multivariate mixed models with model-free random "
        "effects. arXiv:2604.27907."
    ),
    "Andreella et al., 2023": (
        "Andreella, A., Hemerik, J., Finos, L., Weeda, W., & Goeman, J. (2023). Permutation-based "
        "true discovery proportions for functional magnetic resonance imaging cluster analysis. "
        "Statistics in Medicine, 42, 2311-2340."
    ),
    "Andreella et al., 2025": (
        "Andreella, A., Goeman, J., Hemerik, J., & Finos, L. (2025). Robust inference for "
        'generalized linear mixed models: A "two-stage summary statistics" approach based on score '
        "sign flipping. Psychometrika, 90."
    ),
    "Benjamini & Hochberg, 1995": (
        "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: A practical "
        "and powerful approach to multiple testing. Journal of the Royal Statistical Society B, "
        "57, "
        "289-300."
    ),
    "Cameron et al., 2008": (
        "Cameron, A. C., Gelbach, J. B., & Miller, D. L. (2008). Bootstrap-based improvements for "
        "inference with clustered errors. Review of Economics and Statistics, 90, 414-427."
    ),
    "De Santis et al., 2025": (
        "De Santis, R., Goeman, J. J., Hemerik, J., Davenport, S., & Finos, L. (2025). Inference "
        "in "
        "generalized linear models with robustness to misspecified variances. Journal of the "
        "American Statistical Association. doi:10.1080/01621459.2025.2491775"
    ),
    "Dunn, 1961": (
        "Dunn, O. J. (1961). Multiple comparisons among means. Journal of the American Statistical "
        "Association, 56, 52-64."
    ),
    "Hemerik et al., 2020": (
        "Hemerik, J., Goeman, J. J., & Finos, L. (2020). Robust testing in generalized linear "
        "models by sign flipping score contributions. Journal of the Royal Statistical Society B, "
        "82, 841-864."
    ),
    "Holm, 1979": (
        "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
        "Journal of Statistics, 6, 65-70."
    ),
    "Liang & Zeger, 1986": (
        "Liang, K.-Y., & Zeger, S. L. (1986). Longitudinal data analysis using generalized linear "
        "models. Biometrika, 73, 13-22."
    ),
    "Maris & Oostenveld, 2007": (
        "Maris, E., & Oostenveld, R. (2007). Nonparametric statistical testing of EEG- and "
        "MEG-data. Journal of Neuroscience Methods, 164, 177-190."
    ),
    "Searle et al., 1980": (
        "Searle, S. R., Speed, F. M., & Milliken, G. A. (1980). Population marginal means in the "
        "linear model: An alternative to least squares means. The American Statistician, 34, "
        "216-221."
    ),
    "Sidak, 1967": (
        "Sidak, Z. (1967). Rectangular confidence regions for the means of multivariate normal "
        "distributions. Journal of the American Statistical Association, 62, 626-633."
    ),
    "Smith & Nichols, 2009": (
        "Smith, S. M., & Nichols, T. E. (2009). Threshold-free cluster enhancement: Addressing "
        "problems of smoothing, threshold dependence and localisation in cluster inference. "
        "NeuroImage, 44, 83-98."
    ),
    "Westfall & Young, 1993": (
        "Westfall, P. H., & Young, S. S. (1993). Resampling-based multiple testing: Examples and "
        "methods for p-value adjustment. Wiley."
    ),
}
