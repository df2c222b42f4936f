"""The numbers that decide a verdict of the calibrated method, in the order in which they apply.

Each has its reason or its evidence; docs/validation.md has the measurements. What only sets the precision of a fit
stays beside that fit. A change here needs `make calibration`, and a new revision of the select stage.
"""

# --- Can these cells give a verdict at all? ---

#: Below this many cells a pass says next to nothing: fewer than half of a nonlinear chain's edges can be oriented.
LEAST_CELLS = 500
#: Where counting is not modelled, the test on log counts rejects true models below this median count.
LEAST_MEDIAN_COUNT = 30
#: Zeros are ties whose true values are unknown, and more of them than this bend the residuals.
MOST_ZEROS = 0.05
#: Given a sum that one gene dominates, that gene seems to lower every other. HBE1 is 44% of TAP-seq's panel.
MOST_DEPTH_SHARE = 0.25
#: A direction shows in a pair's third and higher moments, whose information is about the cells times the product of the
#: two reliabilities to this power. Below the least information, as at 2 counts a gene, no true edge was called.
RELIABILITY_POWER = 1.5
LEAST_INFORMATION = 300

# --- Is there an association that needs an edge? ---

#: Estimated programs, and a depth that sums the genes, hold a little of every gene. So conditioning on them
#: can itself make correlations between the hidden rates of up to this size.
LEAST_ASSOCIATION = 0.08
#: An association must exceed this many times what the error of the programs' scores would leave, plus a share of the
#: programs' part for the curves that their terms miss, plus this many standard errors. Then no edge is called in
#: screens that have only programs.
LEFTOVER_MARGIN = 2.0
CURVE_MARGIN = 0.1
ASSOCIATION_STANDARD_ERRORS = 4.0
#: Programs, or a third gene, are said to explain an association if they account for this share of it. Siblings that
#: would otherwise be called keep under a fifth, and true edges beside a stronger neighbour nearly always over half.
EXPLAINED_SHARE = 0.5

# --- Does the model fit? ---

#: From this median count in every gene of a model, the test on log counts is as good as the likelihood, and faster.
DEEP_MEDIAN_COUNT = 40
#: But up to about 200 counts it rejects one true pair in eight narrowly, so above this p the likelihood is asked too.
NARROW_REJECTION_P = 1e-3
#: The level of the choice of models and of the half-sample counts. It is fixed, so that `alpha` changes no fit.
SEARCH_LEVEL = 0.05
#: The count model is never exact, and enough cells would show that. So its test allows a bias in each score, whose
#: square is these shares of one cell's variance: a constant, and a part that grows with the square of the predictors'
#: share of counting noise, for one or for several. True models are then rejected at the level down to 5 counts.
MODEL_ERROR = 3e-5
COUNTING_ERROR = 5e-5
JOINT_COUNTING_ERROR = 1e-3
#: The same for the test on values: the error allowed in its correction for counting, as a share of that correction.
COUNTING_MARGIN = 0.5
#: Where a model is only just rejected, no predictor's own test has much power. So a predictor that carries this share
#: of the evidence against the model, on the log scale, fails.
BLAME_SHARE = 0.15

# --- Which way does it point? ---

#: Noise may add to the log of a gene's rate, or to these powers of it. Molecules that are made and lost one by one give
#: about 1/2, and on Aguirre's simulator ten times as many true edges pass on their best power as on the log.
OTHER_POWERS = 0.25, 0.5, 0.75, 1.0
#: The level at which a direction counts as known, in the choice of models and in the ranking. Weaker evidence is not
#: used: on Aguirre's simulator it pointed the wrong way twenty times as often as the right way.
DIRECTION_LEVEL = 0.01
#: Two fits of equally good models still differ by about this much in log likelihood, which Vuong's variance leaves out.
FITTING_NOISE = 2.0
#: A noisy cause's law is fitted from its own counts alone, which costs that direction up to this much log likelihood
#: per unit of the gap in reliability. Without it, a deep effect passes for the cause of a shallow gene.
RELIABLE_CAUSE_HANDICAP = 8.0

# --- The ranking, which changes no verdict. ---

#: In standard errors: the association that counts half.
CLEAR_ASSOCIATION = 6
#: For an edge that programs explain. It is mild, since a regulator with many targets makes a program of its own.
PROGRAM_DISCOUNT = 0.5
#: For an edge whose two genes are both closer to a third. Nine in ten siblings are, and about a third of true edges.
#: A third gene that comes near that costs an edge a part of it, since siblings share their parent's past as well.
THIRD_GENE_DISCOUNT = 0.2
