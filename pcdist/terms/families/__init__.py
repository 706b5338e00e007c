"""The kinds of response. A new one is a subclass of `Family`, listed here and in `--family`."""

from pcdist.terms.families.amounts import Gamma, Poisson, Tweedie
from pcdist.terms.families.base import Family
from pcdist.terms.families.classes import Binomial, Multinomial
from pcdist.terms.families.cox import Cox
from pcdist.terms.families.gaussian import Gaussian

BY_NAME: dict[str, type[Family]] = {
    kind.name: kind for kind in (Gaussian, Binomial, Multinomial, Poisson, Gamma, Tweedie, Cox)
}
