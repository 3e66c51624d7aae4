"""Built-in insurances and annuities, and the general multi-state and Markov-chain forms.

Most products subclass `insurance.Insurance` and write a `Cover`, to which it adds premiums, options and
expenses.
"""

from ...registry.hooks import hookimpl
from ...specs.language.product import Product
from .annuity import Annuity
from .critical_illness import CriticalIllness
from .disability import Disability
from .joint_life import JointLife
from .markov_chain import MarkovChain
from .multi_decrement import MultiDecrement
from .multi_state import MultiState
from .reversionary import Reversionary
from .single_life import DecreasingTerm, Endowment, PureEndowment, TermInsurance, WholeLife
from .unit_linked import UnitLinked
from .universal_life import UniversalLife
from .with_profits import WithProfits


@hookimpl
def thiele_products() -> list[type[Product]]:
    """Hand the built-in insurances and annuities to the registry."""
    return [
        MultiState,
        TermInsurance,
        DecreasingTerm,
        WholeLife,
        PureEndowment,
        Endowment,
        Annuity,
        JointLife,
        Reversionary,
        MultiDecrement,
        CriticalIllness,
        Disability,
        UnitLinked,
        UniversalLife,
        WithProfits,
        MarkovChain,
    ]
