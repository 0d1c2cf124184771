"""Mixture models, p(x) = Σⱼ πⱼ p(x | θⱼ), fitted by expectation-maximisation."""

from emjax._base.given import Given
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._distribution.divergence import entropy, kl_divergence
from emjax.mixture._distribution.numpyro import to_numpyro
from emjax.mixture._family import Constraints, Estimate, Family
from emjax.mixture._fit import fit, init, make_prior
from emjax.mixture._model import Box, Membership, Mixture, MixtureFit, Statistics
from emjax.mixture._priors import Beta, Dirichlet, NormalInverseWishart, Prior
from emjax.mixture._queries.conditional import sample_missing
from emjax.mixture._queries.imputation import impute
from emjax.mixture._queries.parameters import Unconstrained, constrain, from_parameters, unconstrain
from emjax.mixture._queries.predictions import (
    log_joint,
    log_prob,
    novelty_threshold,
    predict,
    predict_proba,
    responsibilities,
)
from emjax.mixture._queries.responses import denoise, mixing_weights, predict_response
from emjax.mixture._queries.sampling import sample
from emjax.mixture._queries.scores import (
    aic,
    bic,
    complete_log_likelihood,
    elbo,
    expected_log_likelihood,
    icl,
    log_likelihood,
    n_parameters,
)
from emjax.mixture._solvers.gradient import fit_gradient
from emjax.mixture._solvers.online import resume, update
from emjax.mixture._solvers.stream import fit_stream
from emjax.mixture._sparse_rows import SparseRows
from emjax.mixture._steps import e_step, m_step, unroll
from emjax.mixture.families._columnwise import ProbabilityComponents, RateComponents
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.exponential import Exponential
from emjax.mixture.families.factors import PPCA, FactorAnalyzer, FactorComponents
from emjax.mixture.families.fixed_gaussian import FixedGaussian
from emjax.mixture.families.gamma import Gamma, GammaComponents
from emjax.mixture.families.gaussian import Gaussian, GaussianComponents
from emjax.mixture.families.multinomial import Multinomial, MultinomialComponents
from emjax.mixture.families.poisson import Poisson
from emjax.mixture.families.product import Product
from emjax.mixture.families.regression import Regression, RegressionComponents
from emjax.mixture.families.student_t import StudentT, StudentTComponents
from emjax.mixture.families.von_mises_fisher import DirectionComponents, VonMisesFisher

__all__ = [
    "PPCA",
    "Bernoulli",
    "Beta",
    "Box",
    "Categorical",
    "ConditionalFamily",
    "Constraints",
    "DirectionComponents",
    "Dirichlet",
    "Estimate",
    "Exponential",
    "FactorAnalyzer",
    "FactorComponents",
    "Family",
    "FixedGaussian",
    "Gamma",
    "GammaComponents",
    "Gaussian",
    "GaussianComponents",
    "Given",
    "Membership",
    "Mixture",
    "MixtureFit",
    "Multinomial",
    "MultinomialComponents",
    "NormalInverseWishart",
    "Poisson",
    "Prior",
    "ProbabilityComponents",
    "Product",
    "RateComponents",
    "Regression",
    "RegressionComponents",
    "SparseRows",
    "Statistics",
    "StudentT",
    "StudentTComponents",
    "Unconstrained",
    "VonMisesFisher",
    "aic",
    "bic",
    "complete_log_likelihood",
    "constrain",
    "denoise",
    "e_step",
    "elbo",
    "entropy",
    "expected_log_likelihood",
    "fit",
    "fit_gradient",
    "fit_stream",
    "from_parameters",
    "icl",
    "impute",
    "init",
    "kl_divergence",
    "log_joint",
    "log_likelihood",
    "log_prob",
    "m_step",
    "make_prior",
    "mixing_weights",
    "n_parameters",
    "novelty_threshold",
    "predict",
    "predict_proba",
    "predict_response",
    "responsibilities",
    "resume",
    "sample",
    "sample_missing",
    "to_numpyro",
    "unconstrain",
    "unroll",
    "update",
]
