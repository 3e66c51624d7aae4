"""One step of Dormand and Prince's explicit Runge-Kutta method of order 8, known as DOP853.

The coefficients are those of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I.
"""

from collections.abc import Callable, Iterable, Sequence

from ....specs.model.expression import Expr
from ..formulas.evaluation import FormulaValues, ReadFormula
from ..formulas.intervals import Interval
from ..llvm.builder import Vector

# fmt: off
NODES = (0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726,
    0.3333333333333333, 0.25, 0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0)
WEIGHTS = (0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
    0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259)
FIFTH_ORDER_ERROR = (0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502,
    1.6643771824549864, -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294)
THIRD_ORDER_ERROR = (-0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003,
    -5.801203960010585, -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082)
STAGES = (
    (),
    (0.05260015195876773,),
    (0.0197250569845379, 0.0591751709536137),
    (0.02958758547680685, 0, 0.08876275643042054),
    (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792),
    (0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242),
    (0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
    (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023),
    (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996),
    (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627),
    (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196),
    (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636),
)
# The interpolant of order 7 needs the derivative at the step's end, and then three stages more.
DENSE_NODES = (0.1, 0.2, 0.7777777777777778)
DENSE_STAGES = (
    (0.056167502283047954, 0, 0, 0, 0, 0, 0.25350021021662483, -0.2462390374708025, -0.12419142326381637,
     0.15329179827876568, 0.00820105229563469, 0.007567897660545699, -0.008298),
    (0.03183464816350214, 0, 0, 0, 0, 0.028300909672366776, 0.053541988307438566, -0.05492374857139099, 0, 0,
     -0.00010834732869724932, 0.0003825710908356584, -0.00034046500868740456, 0.1413124436746325),
    (-0.42889630158379194, 0, 0, 0, 0, -4.697621415361164, 7.683421196062599, 4.06898981839711,
     0.3567271874552811, 0, 0, 0, -0.0013990241651590145, 2.9475147891527724, -9.15095847217987),
)
DENSE_WEIGHTS = (
    (-8.428938276109013, 0, 0, 0, 0, 0.5667149535193777, -3.0689499459498917, 2.38466765651207,
     2.117034582445028, -0.871391583777973, 2.2404374302607883, 0.6315787787694688, -0.08899033645133331,
     18.148505520854727, -9.194632392478356, -4.436036387594894),
    (10.427508642579134, 0, 0, 0, 0, 242.28349177525817, 165.20045171727028, -374.5467547226902,
     -22.113666853125306, 7.733432668472264, -30.674084731089398, -9.332130526430229, 15.697238121770845,
     -31.139403219565178, -9.35292435884448, 35.81684148639408),
    (19.985053242002433, 0, 0, 0, 0, -387.0373087493518, -189.17813819516758, 527.8081592054236,
     -11.57390253995963, 6.8812326946963, -1.0006050966910838, 0.7777137798053443, -2.778205752353508,
     -60.19669523126412, 84.32040550667716, 11.99229113618279),
    (-25.69393346270375, 0, 0, 0, 0, -154.18974869023643, -231.5293791760455, 357.6391179106141,
     93.40532418362432, -37.45832313645163, 104.0996495089623, 29.8402934266605, -43.53345659001114,
     96.32455395918828, -39.17726167561544, -149.72683625798564),
)
# fmt: on
INTERPOLANT_TERMS = 4 + len(DENSE_WEIGHTS)
LAST_TERM_PEAK = (4 / 7) ** 4 * (3 / 7) ** 3
"""The most that the last term of an interpolant is multiplied by within the step."""

Derivative = Callable[[ReadFormula, list[Vector]], list[Vector]]
"""From the formulas at a stage, and the unknowns there, to the derivative of every value."""


def read_all(read: FormulaValues, exprs: Iterable[Expr]) -> ReadFormula:
    """Work the formulas out at this point of the code, so that they can be read in any later block."""
    return {expr: read(expr) for expr in exprs}.__getitem__


def at_stages(
    interval: Interval, exprs: Sequence[Expr], first: ReadFormula, length: Vector
) -> list[ReadFormula]:
    """The formulas at each stage of a step of this length. `first` has them at its start."""
    return [first, *interval.at_nodes(NODES[1:], exprs, length)]


def step(
    stages: list[ReadFormula], derivative: Derivative, before: list[Vector], unknowns: int, length: Vector
) -> tuple[list[Vector], list[Vector]]:
    """The values after the step, and their errors. The derivative reads only the first `unknowns` of them."""
    combine = length.code.combination
    slopes: list[list[Vector]] = [[] for _ in before]
    for row, read in zip(STAGES, stages, strict=True):
        values = [combine(row, slopes[n]).fma(length, before[n]) for n in range(unknowns)]
        for so_far, slope in zip(slopes, derivative(read, values), strict=True):
            so_far.append(slope)
    after = [combine(WEIGHTS, k).fma(length, x) for x, k in zip(before, slopes, strict=True)]
    errors = []
    for k in slopes:  # Hairer's blend of the two embedded estimates
        high, low = combine(FIFTH_ORDER_ERROR, k), combine(THIRD_ORDER_ERROR, k) * 0.1
        errors.append(high.times_or_zero(length * high / (high * high + low * low + 1e-300).builtin("sqrt")))
    return after, errors


def interpolants(
    slopes: list[list[Vector]],
    stages: list[ReadFormula],
    derivative: Derivative,
    before: list[Vector],
    after: list[Vector],
    length: Vector,
) -> list[list[Vector]]:
    """For each value, the terms of its polynomial within a step, which `interpolated` puts together.

    `slopes` has the derivatives by (stage, value) at the step's own stages and then at its end. `stages` has
    the formulas at `DENSE_NODES`.
    """
    combine, by_value = length.code.combination, [list(each) for each in zip(*slopes, strict=True)]
    for row, read in zip(DENSE_STAGES, stages, strict=True):
        values = [combine(row, k).fma(length, x) for x, k in zip(before, by_value, strict=True)]
        for so_far, slope in zip(by_value, derivative(read, values), strict=True):
            so_far.append(slope)
    terms = []
    for x, y, k in zip(before, after, by_value, strict=True):
        change, first, last = y - x, k[0] * length, k[len(NODES)] * length
        higher = (combine(row, k) * length for row in DENSE_WEIGHTS)
        terms.append([x, change, first - change, change * 2.0 - (first + last), *higher])
    return terms


def interpolated(terms: Sequence[Expr], share: Expr) -> Expr:
    """The value at a share of the way through a step, from its terms in `interpolants`."""
    value = terms[-1]
    for place in reversed(range(len(terms) - 1)):
        value = terms[place] + value * (1 - share if place % 2 else share)
    return value


def next_length(length: Vector, excess: Vector) -> Vector:
    """The length to try after a step whose error was `excess` times what is allowed."""
    root = excess.builtin("sqrt").builtin("sqrt").builtin("sqrt")
    return length * (excess < 1e5).where((0.8 / root).at_most(5.0), 0.2)
