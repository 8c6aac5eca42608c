"""Every threshold and fitted coefficient, once, with its reason.

They decide how fast a call is and how its error compares with the usual 1%. None can bias a result.
Read them as `tuning.NAME`, so that a test or a benchmark can change one for a while. Sizes that are
compiled into a kernel stay beside that kernel, and limits on users' input are in `_checks/`.
"""

from typing import NamedTuple

# --- The estimator's plan ---------------------------------------------------------------------


class StepFit(NamedTuple):
    """The steps are `constant - per_log * ln(s)` over s or √s, for the lowest eigenvalue s."""

    constant: float
    per_log: float


# These aim at an error near 1% on the hardest graphs: paths, grids, chains of cliques and directed
# cycles. `benchmarks/fit_steps.py` fits them again.
STEPS_UNDIRECTED = StepFit(1.15, 0.14)
STEPS_REDUCED = StepFit(0.8, 0.06)
STEPS_DIRECTED = StepFit(1.3, 0.4)
# Beside known nodes the forests go first, so these two count the steps of both sides together.
STEPS_KNOWN = StepFit(4.5, 0.4)
STEPS_KNOWN_DIRECTED = StepFit(3.5, 0.6)
# A root's value is noisier than a tree's mean, and so needs more steps.
STEPS_FACTOR_FOR_ROOTS = 1.4
# Where some q is negligible, no step can come before the forests.
STEPS_FACTOR_FOR_NEGLIGIBLE_Q = 1.5
# The scores of labels must reach far nodes, where they are tiny and still decide the class.
STEPS_FACTOR_FOR_LABELS = 2
# With fewer steps a side, a small graph's error varies too much from seed to seed. One step on the
# reduced system crosses two edges.
LEAST_STEPS, LEAST_STEPS_REDUCED = 3, 2
# The default takes no more steps a side than this, and warns if it would need them.
MOST_CHOSEN_STEPS = 2000
# Where some q is negligible the lowest eigenvalue is known less well, so the polynomial's interval
# starts at this share of the estimate.
INTERVAL_SHARE_FOR_NEGLIGIBLE_Q = 0.7
# Doubling the forests gains less than the products that cost as much. Four still give error bars.
FORESTS_BESIDE_CHOSEN_STEPS = 4
# A user who sets the steps may have set few, and then the forests carry more of the work.
FORESTS_BESIDE_GIVEN_STEPS = 8

# --- Sweeps ----------------------------------------------------------------------------------

# On a smaller graph the passes are a small part of a call's time.
LEAST_SIZE_TO_SWEEP = 30_000
# Beside a polynomial on the reduced system, sweeps gain only on edges between coarse nodes. These
# must have this share of its diagonal, which is at most a half, and zero on a grid or a tree.
LEAST_SHARE_OF_COARSE_EDGES = 0.2
# The sweeps after the forests on an undirected graph, which `benchmarks/fit_steps.py` fits again.
SWEEPS = StepFit(1.6, 0.1)
# The reduced system has its fine nodes first. Without that order a mesh needs this many more.
SWEEPS_FACTOR_WITHOUT_REDUCTION = 1.4
# One sweep, and one more for each this many, gives way to a step before the forests. Those steps
# damp the eigenvalues from this share of the highest upwards.
SWEEPS_FOR_EACH_STEP_BEFORE, ROUGH_SHARE_OF_SPECTRUM = 9, 0.3
# Fewer sweeps would leave the jumps between the trees.
LEAST_SWEEPS = 3
# The relaxation factor is 2 / (1 + `SOR_GAP` √s). Young's best for a mesh is √2 in its place, and
# graphs with triangles do better a little below that.
SOR_GAP = 1.25
# Once sweeps pass over this many nodes and entries in all, a probe looks whether the graph is an
# expander. That needs fewer of them, and about this share of the over-relaxation.
WORK_WORTH_A_PROBE, OVERRELAXATION_OF_EXPANDERS = 2_000_000, 0.55
# The probe's random signs must fall to this times √s. A slow region of m nodes keeps 1 / √m of
# them, and the forests' relative error there is about 1 / √(m s).
SIGNS_LEFT_BY_SWEEPS = 0.03
# The probe gives up once it lags by this factor behind the pace that would reach its goal, which
# an expander does within this many sweeps.
MOST_LAG_OF_A_PROBE, MOST_SWEEPS_FOR_EXPANDERS = 4, 24
# Directed graphs bear little over-relaxation, and some bear none.
DIRECTED_OMEGAS = (1.15, 1.0)
# Along a path in the order of the rows it grows without limit, so a first sweep is held to this.
MOST_OVERSHOOT = 2.0
# Both sides together leave this times s of the error, as Jacobi's steps do on a directed cycle.
LEFT_BY_DIRECTED_SWEEPS = 0.08
# A solver starts with the estimator's sweeps, more or fewer as its `tol` asks. Those typically
# leave this error.
ERROR_AFTER_SWEEPS = 1e-3
# The bound from a residual exceeds the error by about this times the mean length of a walk. The key
# is `directed`.
BOUND_OVER_ERROR = {False: 1.8, True: 20}
# Beyond this many sweeps a Krylov solver may well be faster, as it adapts to the spectrum.
MOST_FIRST_SWEEPS, MOST_FIRST_SWEEPS_DIRECTED = 100, 50

# --- The choice of a route --------------------------------------------------------------------

# On fewer nodes and entries, a graph that is used once would not repay the elimination of nodes.
LEAST_SIZE_TO_REDUCE = 30_000
# Up to this many nodes and entries, as in a molecule, Python's share of each step outweighs the
# work. Such an estimate runs in one kernel, unless its products or its walks pass the second limit.
LARGEST_IN_ONE_KERNEL, LONGEST_IN_ONE_KERNEL = 512, 1000
# The reduced system has rounding of its own, which the solver's bounds do not see.
LEAST_TOL_TO_REDUCE = 1e-5
# A factorisation and its cycles cost the estimator about as much as this many steps a side.
STEPS_WORTH_A_FACTOR = 200
# A factorisation and its solve cost the solver about as much as this many products.
PRODUCTS_WORTH_A_FACTOR = 300
# A solve on one level that has taken this many products moves on to a factorisation.
MOST_PRODUCTS_ON_ONE_LEVEL = 600
# A whole solve takes about five times the products of a rough one for the walks' lengths.
SOLVER_PRODUCTS_FOR_LENGTHS = 60
# A factorisation's forecast of a forest's draws is about this many times too high.
DRAWS_OVERSTATED = 4
# Four forests of this many draws for each node and entry take about as long as a solve.
DRAWS_WORTH_A_SOLVE = 5
# Forests of this many draws take some hundredths of a second, which is not worth saving.
DRAWS_ALWAYS_TAKEN = 500_000
# The solver's tolerance where it stands in for the estimator, which would be ten times further off.
TOL_WITHOUT_FORESTS = 1e-3
# The default estimator is about this close on labels, and a given `tol` must not do worse.
LOOSEST_LABEL_TOL = 1e-4
# Labels' scores are carried at most this many edges. Further on, the nearest label decides.
MOST_LABEL_HOPS = 200

# --- Error bars and gradients -----------------------------------------------------------------

# Each group of forests repeats the steps, and more groups would hardly sharpen an error bar.
MOST_FOREST_GROUPS = 64
# With this share of the squared error in a squared error bar, no error exceeds two error bars.
SHARE_OF_ACTUAL_ERROR = 1 / 3
# An error bar needs the remaining error only roughly.
TOL_OF_REMAINING_ERROR = 0.05
# Where forests cannot give the adjoint solution, it is solved for to these tolerances.
ADJOINT_TOL_BESIDE_NEGLIGIBLE_Q, ADJOINT_TOL_BESIDE_KNOWN = 1e-4, 1e-6
# Components' means that hold less of a gradient's squared norm than this do not repay two solves.
LEAST_SHARE_OF_MEANS = 0.25
# A warning is due once more than this share of the nodes has no score, though a label reaches it.
MOST_FADED_SHARE = 0.01

# --- Blocks of columns ------------------------------------------------------------------------

# The numbers of columns that a panel may have. Each has kernels of its own to compile.
PANEL_WIDTHS = (1, 4, 8, 16, 32)
# Rows of more than two cache lines make a product no faster, and crowd the cache.
WIDEST_ROW_BYTES = 128
# Panels may take more memory than x only while they are this small.
SMALL_PANEL_BYTES = 16 << 20
# Panels this small are not worth fitting into the output's memory.
TINY_PANEL_BYTES = 1 << 20
# Work in float64 on whole columns takes this many at a time, to stay small beside a wide x.
COLUMNS_AT_ONCE = 64
# Columns with known nodes of their own need several arrays each, so from this many nodes on a
# block takes half as many of them.
MANY_NODES_FOR_MASKS = 1 << 16

# --- What is kept between calls ---------------------------------------------------------------

# A graph keeps this many things of each kind, such as set-ups, which may each be as large as it.
CACHED_OF_EACH_KIND = 3
# A Smoother with a seed keeps its forests until they have this many nodes: a gigabyte or two.
SMOOTHER_FOREST_NODES = 1 << 28

# --- Work within a limit on memory --------------------------------------------------------------
# These are peaks in bytes, rounded up. The tests of `precompute` and `from_chunks` hold them.

# Set aside for runs of rows on their way to and from files, and for all that is small.
RESERVED_BYTES = 8 << 20
# A run of rows has about this many values: few enough for the cache, and for that reserve.
VALUES_PER_RUN = 1 << 18
# A topology holds this much for each node, and building one takes this much more.
GRAPH_BYTES_PER_NODE, BUILD_BYTES_PER_NODE = 32, 96
# An edge takes this much while a graph is built in memory.
BUILD_BYTES_PER_EDGE = 96
# An entry takes this much while its bucket is sorted and merged with the transpose.
BUCKET_BYTES_PER_ENTRY = 48
# The vectors of a system and of its operators, and an estimator's forests.
SETUP_BYTES_PER_NODE = {"estimator": 88, "solver": 120, "diffusion": 88}
# On a directed graph, a forest also lists its roots, and the solver bounds the walks' lengths.
DIRECTED_BYTES_PER_NODE = 32
# The C library keeps the gaps that freed vectors leave, until vectors are too large for its heap.
GAP_BYTES_PER_NODE, MOST_GAP_BYTES = 48, 200 << 20
# What the reduced system and a factorisation add, for each node and for each entry.
REDUCTION_BYTES, FACTOR_BYTES = (128, 16), (400, 200)
# Each is built only if it leaves this much for each node's columns.
COLUMN_BYTES_BESIDE_REDUCTION, COLUMN_BYTES_BESIDE_FACTOR = 400, 200
# With less for the columns, sweeps would leave all threads but one idle.
COLUMN_BYTES_FOR_SWEEPS = 300
# A block has up to this many tables with a row for each component.
TABLES_PER_BLOCK = 4
# More columns would save few passes over a file, and leave runs of very few rows.
MOST_COLUMNS_READ_AT_ONCE = 256
# A transform takes features this large in about so many blocks, where it would have to copy them.
# Blocks of fewer columns would waste the passes over the edges.
LEAST_BYTES_BY_COLUMNS, BLOCKS_OF_COLUMNS, LEAST_COLUMNS_AT_ONCE = 8 << 20, 8, 16
# An entry of a neighbourhood takes this much, and as long as this many values of a product.
BYTES_PER_NEARBY_ENTRY, VALUES_PER_NEARBY_ENTRY = 128, 1000
# Rows from random walks aim at the error that the estimator usually leaves on a large graph.
ERROR_OF_WALKS = 0.002
# A residual this large for each edge is cheaper to push than to sample.
LEAST_PUSH_BEFORE_WALKS = 1e-6
# Two trials of this many walks tell a row's variance. Before them, it is taken to be this much for
# each step of a walk.
WALKS_OF_A_TRIAL, USUAL_VARIANCE_OF_WALKS = 2000, 0.08
# For walks of length k, a row's solve takes as long as √k steps for each so many entries.
ENTRIES_PER_STEP_OF_A_WALK = 50

# --- GPUs -------------------------------------------------------------------------------------

# Wide panels launch fewer kernels. A call holds about ten panels, so they have a limit.
DEVICE_PANEL_BYTES, DEVICE_LEAST_WIDTH = 64 << 20, 32
# More forests in one product would save passes, but each one's sums can be as large as a panel.
DEVICE_FORESTS_PER_PRODUCT = 4
# A model may call a layer a few times before the backward pass, and has a seed for `eval()` too.
DEVICE_KEPT_SEEDS = 4
# Seeds before the last are kept only up to this many nodes in all, at 12 to 24 bytes each.
DEVICE_KEPT_NODES = 1 << 24

# --- Linear algebra ---------------------------------------------------------------------------

# A q this far below the mean, both in value and as a chance of stopping, counts as none.
NEGLIGIBLE_SHARE = 0.05
# The mean length of a walk stands for all nodes if it is at least this share of the longest.
EVEN_WALKS = 2 / 3
# A walk that survives this many steps is held by a stiff region, and not just by a lone hub.
STEPS_IN_A_REGION = 8
# The walks' lengths are solved for until this residual is left, which overstates them by as much.
# Beside known nodes each mask needs a solve of its own, so that one is rougher.
SLACK_OF_LENGTHS, SLACK_BESIDE_KNOWN = 0.2, 0.5
# An estimate takes about three times the products of a rough solve for the walks' lengths.
ESTIMATOR_PRODUCTS_FOR_LENGTHS = 120
# Columns with masks of their own share a product, but would each need a factorisation.
PATIENCE_WITH_MASKS = 4
# The residual of noise falls by this much in this many products on an expander, but not on a mesh.
EXPANDER_GAIN, EXPANDER_PRODUCTS = 0.005, 8
# A product prefetches only if its panel is larger than this, and its locality is below this.
CACHED_BYTES, LOCAL_ENOUGH = 3 << 20, 0.95
# The solver aims at this share of the allowed error, to leave room for the result's rounding.
SOLVER_MARGIN = 0.85
# Conjugate gradients start again from the true residual at most this often, if theirs has drifted.
CG_RESTARTS = 4
# BiCGSTAB's rounds double in length from this, and Jacobi's turns between them stop growing here.
FIRST_BICGSTAB_ROUND, LONGEST_JACOBI_ROUND = 64, 2048
# A residual that has grown by this factor will not come back accurately.
DIVERGED = 1e8
# Under a factorisation, one round's rounding allows no greater gain than this.
BEST_GAIN_OF_A_ROUND = 1e-11
# Such a round ends after this many products, and the solve after this many rounds that stall.
LONGEST_FACTORED_ROUND, MOST_SETBACKS = 400, 4
# Plain steps under an undirected factorisation could diverge at their full length.
DAMPING_UNDER_A_FACTOR = 0.05
# A level of the factorisation takes its nodes from this share of those left, by their degrees.
CANDIDATES_FOR_A_LEVEL = 0.2
# The directed LU drops fill below this share of the diagonal, and beyond this many a row.
LU_DROPS = 1e-3, 12
# An edge this much heavier than its ends' way to the ground makes them equal to within rounding.
MOST_CONTRAST = 1e13
# Lanczos approaches both ends of a spectrum from inside, so its interval is widened by these.
LANCZOS_STEPS, LANCZOS_BELOW, LANCZOS_ABOVE = 12, 0.8, 1.1
# A multilevel cycle leaves this much of the error on each side of the forests, or after them alone.
CYCLE_LEAVES, CYCLE_LEAVES_ONE_SIDED = 0.03, 2e-3
# The second suits a result that varies by this share of the input. A flatter one needs less.
FLAT_RESULT = 0.2

# --- Threads, graphs and sampling -------------------------------------------------------------

# From this many nodes and entries on, one kernel can outlast a user's patience with Ctrl-C.
LEAST_SIZE_FOR_BACKGROUND = 3_000_000
# A pass over fewer nodes is over before another thread could take it.
LEAST_NODES_FOR_THREADS = 8192
# Starting a thread takes about as long as reading this many rows of a panel.
ROWS_PER_THREAD = 200_000
# Handing a piece of work to a running thread takes about as long as reading this many bytes.
BYTES_PER_PIECE = 8 << 20
# Rows differ in cost and cores in speed, so a thread that finishes early should find more work.
PIECES_PER_THREAD = 4
# In a product, a row costs about as much as this many entries.
ROW_COST = 4
# A graph this small lies in the first cache in any order, so its nodes are not renumbered.
MOST_NODES_IN_GIVEN_ORDER = 256
# The user's order makes x cheap to read, so another must bring this much more of the edges near.
LEAST_GAIN_IN_LOCALITY = 0.1
# This many rows stay in the cache together, so sorting them by length costs no locality. Rows
# count as equally long from the second number on, where one mispredicted end no longer matters.
WINDOW_ROWS, LONG_ROW = 2048, 64
# A sample of this many entries gives an order's locality to within about 2%.
ENTRIES_SAMPLED = 1024
# With fewer nodes a panel fits the outer cache in any order, and communities gain too little.
LEAST_NODES_FOR_COMMUNITIES = 100_000
# With this share of the edges near, communities cannot gain enough to repay the search.
AMPLE_LOCALITY = 0.75
# A community's rows should fit the outer cache. The limit also keeps one label from taking all.
LARGEST_COMMUNITY = 1 << 16
# The search ends once a pass puts less than this share more of the edges inside a community. On a
# graph without communities, that is the first pass.
LEAST_GAIN_OF_A_PASS = 0.12
# The sampler looks for Ctrl-C after this many draws, which take some hundredths of a second.
DRAWS_BETWEEN_CHECKS = 1 << 21
# Forests that are not kept are sampled this many at a time, which one pass can add to a panel.
FORESTS_PER_BATCH = 4
# Up to this many forests are kept for the next block of columns, call or gradient. More are kept
# only if several blocks use them, and they have at most this many nodes in all.
KEPT_FORESTS, KEPT_FOREST_NODES = 8, 1 << 20

# --- Labels -----------------------------------------------------------------------------------

# Far from the labels the harmonic scores of all classes are close, so they need a tight solve.
HARMONIC_TOL = 1e-6
# A step a side carries a score two edges on, and it needs some more products to settle there.
LABEL_HOPS_PER_STEP = 1.5
# An edge this much lighter than another fades a score by more than the default steps allow for, as
# a long way of heavy edges may outweigh it. Classes on such a graph come from the solver.
WIDEST_SPAN_TO_ESTIMATE = 1e4
# A solved row of scores has settled once its residual is this small beside the row's own terms.
SETTLED_RESIDUAL = 1e-4
# The products that settle far scores double from round to round, and are at least this many.
LEAST_SETTLING_PRODUCTS = 8
# They may pass over this many nodes and entries, a second or so, but stay within these counts.
SETTLING_WORK, SETTLING_PRODUCTS = 500_000_000, (2 * MOST_LABEL_HOPS, 10_000)
# The solver's remaining error is known only roughly at a single node, so it counts this many times.
MARGIN_ON_REMAINING_ERROR = 3.0
# Where the scores are no mean over forests, this many other seeds show their noise.
REPEATS_FOR_UNCERTAINTY = 8
# The pairs of alpha and sigma that `classify` tries, each with and without balance. These and the
# prior were fixed on cora, amazon_photo and coauthor_cs; `benchmarks/classify.py` reports the rest.
SEARCHED_SETTINGS = ((0.5, 0.0), (0.8, 0.0), (0.95, 0.0), (0.99, 0.0), (0.9, 0.5))
# The prior is centred on this alpha, with sigma = 0 and balance, which suit few labels.
PRIOR_ALPHA = 0.98
# A candidate loses this many rightly predicted labels for each squared unit of ln(1 - alpha) from
# there, for each unit of sigma, and for going without balance.
PENALTY_OF_ALPHA, PENALTY_OF_SIGMA, PENALTY_OF_NO_BALANCE = 0.2, 2.0, 1.5
# The search deals each class's labels into as many folds as fill this many columns, or at least
# this many folds. More folds cost as many more propagations, and chose no better.
SEARCH_COLUMNS, LEAST_SEARCH_FOLDS = 12, 3
# Each fold of leave-one-out costs a propagation. Among few labels a handful of pairs make up the
# scores, so the number of folds is this product over the number of labels, within these limits.
FOLDS_TIMES_LABELS, LEAST_FOLDS, MOST_FOLDS = 4096, 5, 32
# No steps damp the noise from a node's own fold, so for each forest of the estimate it gets this
# many forests, or on a directed graph at least this many walks.
OWN_FOLD_FORESTS, OWN_FOLD_WALKS = 2, 32
# The colouring into folds looks at each edge this often on average, so further if labels are few.
COLOURING_PASSES = 2
# One call of the kernel takes this many walks, between which Ctrl-C is noticed.
WALKS_AT_ONCE = 1 << 13
# Leave-one-out's backward pass holds a few matrices of nodes by labels. Beyond this many entries
# it cross-fits over a few random folds instead.
MOST_ENTRIES_BY_COLUMNS, GRADIENT_FOLDS = 4_000_000, 4

# --- PageRank and rows ------------------------------------------------------------------------

# With this tolerance, a push from one source takes well under a millisecond.
PUSH_EPS = 1e-5
# The k-th score is at most 1 / k, so a tolerance for k scores is at most this over k.
PUSH_EPS_TIMES_COUNT = 1e-3
# These two keep a rewired graph within 5% of the exact one on citation graphs.
GDC_EPS_PER_THRESHOLD, GDC_LOOSEST_EPS = 0.01, 1e-4
# These many products bound the growth of a matrix's powers to within a few percent.
GDC_PRODUCTS_FOR_GROWTH = 50
# A threshold of zero asks for every entry, so the tolerance is near the rounding of float32.
GDC_EPS_FOR_ALL = 1e-8
# A push leaves mass behind for each edge, so above this mean degree the tolerance shrinks.
GDC_SPARSE_DEGREE = 4
# A task is long enough to hide the cost of a call, and short enough for threads to end together.
PUSH_SOURCES_PER_TASK, PUSH_TASKS_PER_THREAD = 32, 16
# Below this many sources times nodes and entries, all pushes together are one short task.
LEAST_PUSH_SIZE_TO_SPLIT = 20_000
# A hub's own row is pushed to this error in all, which takes about this many passes over alpha.
HUB_ERROR, HUB_PASSES_TIMES_ALPHA = 1e-7, 10
# A smaller hub costs a source less than its other pushes. Each row takes 12 bytes for each node.
LEAST_HUB_DEGREE, MOST_HUB_ROWS = 256, 128
# A solver's pass costs each column of a block about as much as this share of a push's pass.
PUSH_WORK_PER_PASS = 0.2
# A ranking is pushed for at least this much work, which is about what a call to the solver costs.
LEAST_PUSH_PATIENCE = 1 << 15
# The errors of all solved scores together are at most this share of their ranking's last, which
# rounding allows down to the second number.
SOLVED_RANKING_ERROR, LEAST_SOLVED_SCORE = 0.1, 1e-10
# The solver's blocks are widest for this many columns, whose scores take 16 to 24 bytes each.
SOURCES_SOLVED_AT_ONCE, SOLVED_SCORES_AT_ONCE = 192, 1 << 24
# From this alpha on, sweeps are faster than the Krylov solver. The key is `directed`.
LEAST_ALPHA_TO_SWEEP = {False: 0.5, True: 0.05}
# Below this size over alpha, all the sweeps take less time than the Krylov solver's set-up. They
# are called from Python, so each costs at least as much as the second number of entries.
SMALL_SWEEP_WORK, LEAST_SWEEP_SIZE = 1 << 17, 2000
# At the first tolerance the Krylov solver usually leaves an error of 1e-8 on a directed graph. The
# second is for where it does not.
TOLS_BEFORE_SWEEPS = 1e-3, 1e-10
# From the least alpha that sweeps alone are used for, this many reach the limit of rounding.
MOST_SWEEPS = 3000
# Down to this tolerance, float32 can hold the solver's input and result.
LEAST_TOL_IN_SINGLE = 1e-6
# For a pair, these balance the push and the walks at a median error of 3% on citation graphs.
PAIR_EPS, PAIR_WALKS = 3e-4, 256
# Above this mean degree, scores are spread more thinly, and eps falls as its square, to a floor.
PAIR_SPARSE_DEGREE, LEAST_PAIR_EPS = 4, 2e-5
# The push then visits about this many entries over alpha * eps.
PAIR_PUSH_WORK = 0.05
# After this many steps over alpha, all but a millionth of the walks have stopped.
PAIR_STEPS_TIMES_ALPHA = 14
# A solver's tolerance over eps, which gives scores above 1e-6 at least the walks' accuracy.
PAIR_TOL_PER_EPS = 1e-3
# A pair is scored in one call to a kernel, which Ctrl-C has to wait for.
MOST_WORK_OF_A_PAIR = 1 << 26
# Solving for a row takes as long as this many steps of a walk for each node and entry, after a
# set-up that takes as long as the second number.
STEPS_PER_SOLVED_ENTRY, STEPS_WORTH_A_SOLVER = 10, 1 << 20
# A solved row's error is then far below the noise of its samples.
TOL_OF_SOLVED_ROWS = 1e-4
# Up to this size, a rough solve for the walks' lengths takes a few milliseconds.
LARGEST_SIZE_TO_PROBE_WALKS = 100_000
# This many forests are walked in turns, about as many loads as a core can wait for at once.
FORESTS_WALKED_AT_ONCE = 16
# Their hash tables have at most this many slots in all, which take 64 MiB.
WALK_SLOTS_AT_ONCE = 1 << 22
# Longer walks tend to meet, so their length would overstate the slots that they need.
LONGEST_WALK_FOR_SLOTS = 50

# --- Resistances, diagonals and the choice of q -----------------------------------------------

# The default forests give resistances an RMS error of 1% to 6%, and the diagonal a few percent. The
# trace averages over the nodes, and the sparsifier needs its scores only roughly.
FORESTS_FOR_RESISTANCE, FORESTS_FOR_DIAGONAL = 128, 64
FORESTS_FOR_TRACE, FORESTS_FOR_SPARSIFYING = 16, 64
# Forests are taken without a look at the alternatives if one needs few draws: up to this many, plus
# this many for each node and entry, as long as that keeps a call to about half a second.
FEW_DRAWS, USUAL_DRAWS_PER_ENTRY, MOST_QUICK_DRAWS = 10_000, 20, 250_000
# On any graph, this many draws for each node and entry cost about as much as reading the forest.
FEW_DRAWS_PER_ENTRY = 1
# A draw takes about as long as ten of an elimination's multiplications. Walks that overran a limit
# are likely to need twice as many draws.
WORK_WORTH_A_DRAW = 20
# Projections take about as long as this many draws for each node and entry.
DRAWS_WORTH_PROJECTIONS = 10
# An elimination of this many multiplications takes two seconds, which an exact result is worth.
SMALL_WORK = 1e9
# An exact elimination may fill this many entries beyond the graph's own, at about 30 bytes each.
MOST_FILL = 1 << 25
# Four projections in place of each of 128 forests leave an error of 6%. A solve takes a full panel.
PROBES_PER_FOREST, FORESTS_PER_PROBE_SOLVE = 4, 4
# Potentials differ far less within a cluster than across a light cut, so they need many digits.
PROBE_TOL, PROBE_POWER_TOL = 1e-9, 1e-3
# Without forests, the sparsifier picks among this many greedy trees. More would hardly thin it.
MOST_GREEDY_TREES = 16
# The path between a pair of nodes prefers a short way to edges up to this many times heavier.
GAIN_OF_SHORT_PATHS = 4.0
# An edge is weak if a path between its ends has at most this share of its own resistance. Just
# under a half is best, and leaves alone every edge of a graph with equal weights.
WEAK_EDGE_SHARE = 0.45
# The trees' estimate of K_ii would not repay its pass over the node's edges with a smaller share.
LEAST_SHARE_OF_TREES = 0.3
# These scale the modelled variance from trees of one node, from trees of three nodes, and after the
# trace's control variate. They were fitted on paths, grids, random, citation and airport graphs,
# where a factor of three matters little.
LONE_TREE_NOISE, SMALL_TREE_NOISE, NOISE_LEFT_BY_CONTROL = 0.25, 0.15, 0.2
# A few pilot forests miss the tails of the encoding's error, so it aims well within its 5%.
ENCODING_TARGET_ERROR, ENCODING_PILOT_FORESTS = 0.035, 4
ENCODING_LEAST_FORESTS, ENCODING_MOST_FORESTS = 16, 1024
# The trace's relative error falls with the nodes as it does with the forests, so `select_q` samples
# about this many nodes in all for each q.
SELECTION_NODES, SELECTION_LEAST_FORESTS, SELECTION_MOST_FORESTS = 1 << 20, 8, 256
# Scores near the best q differ by a small part of the noise's variance, so they need close solves.
SELECTION_TOL = 1e-6

# --- Diffusion --------------------------------------------------------------------------------

# Rounding grows with the length of the walks, so more hops or a longer time get double precision.
LONGEST_WALK_IN_SINGLE = 32
# Up to this many multiplications a hop, a dense matrix is faster, and BLAS starts no threads.
# Filling that matrix costs about as much as a product with the second number of columns.
MOST_DENSE_WORK, COLUMNS_TO_FILL = 1 << 18, 16

# --- Clusters ---------------------------------------------------------------------------------

# A product costs about the same for any number of columns up to this, so a task takes that many.
CLUSTER_COLUMNS_PER_TASK = 16
# A task holds its columns several times over, and a worker has the next ones waiting.
CLUSTER_CHUNKS_IN_MEMORY = 24
# By default, a block of a split graph has at most this many nodes and edges, to fit any worker.
SPLIT_BLOCK_SIZE = 16_000_000
# This many forests share each round of messages. More would hold more arrows in memory at once.
SPLIT_FORESTS_PER_BATCH = 8
# One task may always finish a forest with this many rows and entries, which take about a megabyte.
SPLIT_LEAST_ROOM = 1 << 16
# Most cycles have two nodes, and are found in one exchange, where a round of jumping takes ten.
SPLIT_PAIR_EXCHANGES = 4
# Walks count as too long if the pace of the last few rounds would take this many more.
SPLIT_RECENT_ROUNDS, SPLIT_MOST_ROUNDS = 16, 1000
# Each scalar product of a solve for the walks' lengths is a trip to the client, so it ends here.
SPLIT_MOST_PRODUCTS = 1000
