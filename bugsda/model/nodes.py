"""The nodes in `Draws`. Run folders store them by these names, which therefore never change."""

ABUNDANCE = "abundance"  # among the linear predictors that take random effects


class Node:
    """Those that any model may have. An observation model adds its own."""

    BETA = "beta"  # the coefficients of log(lambda)
    A = "a"  # the DCM's shape
    ETA = "eta"  # its noise in each cell
    SIZE = "size"  # eta * lambda, the expected abundance given that noise
    PI = "pi"  # each stratum's share of the total size
    PSI = "psi"  # the chance that a row is a real animal
    G = "g"  # each row's cell
    Z = "z"  # 1 for each row that is a real animal
    N_STRATUM = "N_stratum"
    SHARE = "share"  # of each combination of the animals' categories
    SHARE_SLOPE = "share_slope"  # the strata's effects on their log odds
    X_MEAN = "x_mean"  # the coefficients of the continuous covariates' means
    X_SD = "x_sd"

    @staticmethod
    def effects(predictor: str) -> str:
        """The random effects of all a linear predictor's groupings, end to end."""
        return f"u_{predictor}"

    @staticmethod
    def sigma(predictor: str) -> str:
        """Their SD in each grouping."""
        return f"sigma_{predictor}"
