/* Rolls values back through time steps by TR-BDF2 (Bank and others, 1985): a trapezoidal stage, and then one of the
 * second-order backward difference formula. It is of second order like Crank-Nicolson, but damps the ripples that a
 * kink or a jump sets off. Early exercise makes each stage a linear complementarity problem, which Howard's policy
 * iteration solves exactly, whatever the shape of the exercise region. stepper.py declares the same structures. */
#include <math.h>
#include <stdlib.h>

#define GAMMA (2 - sqrt(2.0)) /* The first stage's share of a step. With it, both stages have the same matrix. */
#define ROUNDING 1e-13        /* A node changes its policy only for a gain above this share of the sums involved. */

typedef struct {
    double *values;
    long first, last;             /* The layer's nodes. */
    long first_fixed, last_fixed; /* Whether an edge's value is given. If it is not, gamma is zero there. */
} Layer;

typedef struct {
    long nodes, steps;
    const double *states;
    const double *noise; /* The coefficient of dW at each node. The next step's is `noise_stride` further on. */
    long noise_stride;
    const double *clock, *interest, *growth, *inflow; /* How far each integral moves in each step. */
    const double *costs; /* The strike less the escrow at the ends of the steps, or null without early exercise. */
    double sign;
    long *exercised;
} Problem;

/* A row of the pricing operator, times the step, times GAMMA / 2. */
typedef struct {
    double below, centre, above;
} Row;

typedef struct {
    Row *rows;
    double *start, *right, *ratio;
} Work;

static void fill_rows(const Problem *p, long step, const Layer *layer, Row *rows) {
    const double *x = p->states, *noise = p->noise + step * p->noise_stride;
    for (long i = layer->first; i <= layer->last; i++) {
        double drift = p->inflow[step] + p->growth[step] * x[i], below = 0, above = 0;
        if (i == layer->first) {
            above = drift / (x[i + 1] - x[i]);
        } else if (i == layer->last) {
            below = -drift / (x[i] - x[i - 1]);
        } else {
            double down = x[i] - x[i - 1], up = x[i + 1] - x[i], variance = noise[i] * noise[i] * p->clock[step];
            double scale = 1 / (down * up * (down + up));
            below = (variance - drift * up) * up * scale;
            above = (variance + drift * down) * down * scale;
        }
        rows[i] = (Row){GAMMA / 2 * below, -GAMMA / 2 * (below + above + p->interest[step]), GAMMA / 2 * above};
    }
    if (layer->first_fixed) rows[layer->first] = (Row){0, 0, 0};
    if (layer->last_fixed) rows[layer->last] = (Row){0, 0, 0};
}

static inline double applied(const Layer *layer, const Row *rows, long i) {
    const double *v = layer->values;
    return rows[i].centre * v[i] + (i > layer->first ? rows[i].below * v[i - 1] : 0) +
           (i < layer->last ? rows[i].above * v[i + 1] : 0);
}

/* Solves (1 - rows) values = right by the Thomas algorithm, with the payoff at any exercised nodes. */
static void eliminate(const Problem *p, const Layer *layer, const Work *w, const long *exercised, double cost) {
    double *v = layer->values, ratio = 0, value = 0;
    for (long i = layer->first; i <= layer->last; i++) {
        if (exercised && exercised[i]) {
            ratio = 0;
            value = p->sign * (p->states[i] - cost);
        } else {
            double pivot = 1 / (1 - w->rows[i].centre - w->rows[i].below * ratio);
            ratio = w->rows[i].above * pivot;
            value = (w->right[i] + w->rows[i].below * value) * pivot;
        }
        w->ratio[i] = ratio;
        v[i] = value;
    }
    for (long i = layer->last - 1; i >= layer->first; i--) v[i] += w->ratio[i] * v[i + 1];
}

/* Exercises where holding is worth less than the payoff, and holds where it is worth more. Counts the changes. */
static long improve_policy(const Problem *p, const Layer *layer, const Work *w, double cost) {
    long changes = 0;
    for (long i = layer->first + layer->first_fixed; i <= layer->last - layer->last_fixed; i++) {
        double value = layer->values[i], slack = ROUNDING * (fabs(p->states[i]) + fabs(cost));
        long change = p->exercised[i]
                          ? w->right[i] + applied(layer, w->rows, i) - value > slack * (1 + fabs(w->rows[i].centre))
                          : p->sign * (p->states[i] - cost) - value > slack;
        p->exercised[i] ^= change;
        changes += change;
    }
    return changes;
}

/* Takes a stage. A layer that waits for a knock-in has the `option`'s values on its barriers, and is not exercised. */
static void take_stage(const Problem *p, long step, int second, const Layer *layer, const Layer *option, Work *w) {
    double *v = layer->values;
    if (!second) fill_rows(p, step, layer, w->rows);
    for (long i = layer->first; i <= layer->last; i++) {
        if (second) {
            w->right[i] = v[i] + (1 - GAMMA) * (1 - GAMMA) / (GAMMA * (2 - GAMMA)) * (v[i] - w->start[i]);
        } else {
            w->start[i] = v[i];
            w->right[i] = v[i] + applied(layer, w->rows, i);
        }
    }
    if (layer->first_fixed) w->right[layer->first] = option->values[layer->first];
    if (layer->last_fixed) w->right[layer->last] = option->values[layer->last];
    if (layer != option || !p->costs) {
        eliminate(p, layer, w, NULL, 0);
        return;
    }
    double cost = p->costs[step] + (second ? 1 : GAMMA) * (p->costs[step + 1] - p->costs[step]);
    for (long round = 0; round <= p->nodes; round++) {
        eliminate(p, layer, w, p->exercised, cost);
        if (!improve_policy(p, layer, w, cost)) break;
    }
}

/* Returns 0, or 1 if there is no memory. `waiting` is null unless the contract is a knock-in. */
int roll_back(const Problem *p, const Layer *option, const Layer *waiting) {
    long n = p->nodes;
    Row *rows = malloc(2 * n * sizeof(Row));
    double *space = malloc(4 * n * sizeof(double));
    int failed = !rows || !space;
    if (!failed) {
        Work own = {rows, space, space + n, space + 2 * n}, other = {rows + n, space + 3 * n, own.right, own.ratio};
        for (long step = 0; step < p->steps; step++) {
            for (int second = 0; second < 2; second++) {
                if (option->first < option->last) take_stage(p, step, second, option, option, &own);
                if (waiting) take_stage(p, step, second, waiting, option, &other);
            }
        }
    }
    free(rows);
    free(space);
    return failed;
}
