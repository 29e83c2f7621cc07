/* Products with a matrix that is never assembled. Each of the LANES has a cell of its own.
   This file is compiled after loops.c and loops_constant.c, as one with them. */

#define IN_LANES(name, count) Doubles name[count] __attribute__((aligned(sizeof(Doubles))))

static inline int in_tiles(int count) { return (count + TILE - 1) / TILE * TILE; }

/* The transpose of a table (count, length in whole tiles), times what each lane is `given`. */
static inline void times_table(const double *table, int count, int length, const Doubles *given,
                               Doubles *product)
{
    const int padded = in_tiles(length);
    for (int first = 0; first < length; first += TILE) {
        Doubles sums[TILE] = {{0}};
        for (int n = 0; n < count; n++)
#pragma GCC unroll 6
            for (int k = 0; k < TILE; k++)
                sums[k] += table[n * padded + first + k] * given[n];
#pragma GCC unroll 6
        for (int k = 0; k < TILE; k++)
            product[first + k] = sums[k];
    }
}

static inline void add_lanes(const Cells *c, int64_t first, const Doubles *own, double *sums)
{
    const int32_t *unknowns = c->unknowns + first * c->width;
    for (int lane = 0; lane < LANES && first + lane < c->count; lane++)
        for (int n = 0; n < c->width; n++)
            sums[*unknowns++] += ((const double *)own)[n * LANES + lane];
}

/* Whether a cell is in the same integrals as the one before it, with the same coefficients. */
static inline int is_like_last(const Form *form, int64_t cell)
{
    for (const Integral *i = form->integrals; i < form->integrals + form->integral_count; i++) {
        const int64_t own = i->rows[cell], last = i->rows[cell - 1], length = i->row_length;
        if ((own < 0) != (last < 0))
            return 0;
        for (int64_t k = 0; own >= 0 && k < length; k++)
            if (i->coefficients[own * length + k] != i->coefficients[last * length + k])
                return 0;
    }
    return 1;
}

/* Whether a matrix is [c, 0; 0, C], with a symmetric C. */
static inline int is_diffusion(const double *matrix, int size)
{
    for (int a = 1; a < size; a++)
        for (int b = 0; b < a; b++) {
            const double lower = matrix[a * size + b], upper = matrix[b * size + a];
            if (!(fabs(lower - upper) <= 1e-14 * fabs(lower)) || (!b && lower))
                return 0;
        }
    return 1;
}

/* The factors of each straight cell: the upper triangle of |J| J^-1 C J^-T by rows, and with
   `has_values` |J| c. The form's cell matrices are the coefficients. Gives 1 if those are not of a
   diffusion, 2 if a c is not zero although there is no room for it, and else 0. */
static inline __attribute__((always_inline)) int
factors_in(const int dim, const Form *form, const uint8_t *left_out, int64_t count, int has_values,
           double *factors)
{
    const int size = 1 + dim, factor_count = dim * size / 2 + has_values;
    double given[16], jacobian[3][3], inverse[3][3];
    for (int64_t cell = 0; cell < count; cell++) {
        if (!cell || !is_like_last(form, cell)) {
            cell_matrix(form, cell, given);
            if (!is_diffusion(given, size))
                return 1;
            if (given[0] && !has_values)
                return 2;
        }
        if (left_out[cell])
            continue;
        const int32_t *nodes = form->nodes + cell * form->node_count;
        const double *origin = form->points + 3 * (int64_t)nodes[0];
        for (int d = 0; d < dim; d++)
            for (int x = 0; x < dim; x++)
                jacobian[x][d] = form->points[3 * (int64_t)nodes[1 + d] + x] - origin[x];
        const double volume = inverted(jacobian, dim, inverse);
        double *own = factors + cell / LANES * LANES * factor_count + cell % LANES;
        for (int d = 0; d < dim; d++) {
            double flux[3] = {0};
            for (int x = 0; x < dim; x++)
                for (int y = 0; y < dim; y++)
                    flux[x] += given[(1 + x) * size + 1 + y] * inverse[y][d];
            for (int e = d; e < dim; e++, own += LANES)
                *own = volume * (flux[0] * inverse[0][e] + flux[1] * inverse[1][e] +
                                 flux[2] * inverse[2][e]);
        }
        if (has_values)
            *own = volume * given[0];
    }
    return 0;
}

int cell_factors(const Form *form, const uint8_t *left_out, int64_t count, int dim, int has_values,
                 double *factors)
{
    return dim == 2 ? factors_in(2, form, left_out, count, has_values, factors)
                    : factors_in(3, form, left_out, count, has_values, factors);
}

/* Add the product of each cell's matrix with the `values` to the `sums`. */
void add_products(const Cells *c, const double *values, double *sums)
{
    const int width = c->width, modes = c->modes, length = c->dim * modes + c->has_values * width;
    IN_LANES(own, in_tiles(width));
    IN_LANES(moments, in_tiles(length));
    memset(own, 0, sizeof own);
    const Doubles *g = (const Doubles *)c->factors;
    for (int64_t first = 0; first < c->count; first += LANES, g += c->factor_count) {
        const int32_t *unknowns = c->unknowns + first * width;
        for (int lane = 0; lane < LANES && first + lane < c->count; lane++)
            for (int n = 0; n < width; n++)
                ((double *)own)[n * LANES + lane] = values[*unknowns++];
        times_table(c->forward, width, length, own, moments);
        for (Doubles *m = moments; m < moments + modes; m++) {
            const Doubles x = m[0], y = m[modes];
            if (c->dim == 2) {
                m[0] = g[0] * x + g[1] * y, m[modes] = g[1] * x + g[2] * y;
                continue;
            }
            const Doubles z = m[2 * modes];
            m[0] = g[0] * x + g[1] * y + g[2] * z;
            m[modes] = g[1] * x + g[3] * y + g[4] * z;
            m[2 * modes] = g[2] * x + g[4] * y + g[5] * z;
        }
        for (int m = c->dim * modes; m < length; m++)
            moments[m] *= g[c->factor_count - 1];
        times_table(c->backward, length, width, moments, own);
        add_lanes(c, first, own, sums);
    }
}

/* Add each cell's diagonal, from that of each factor's reference matrix, to the `sums`. */
void add_diagonals(const Cells *c, const double *diagonals, double *sums)
{
    IN_LANES(own, in_tiles(c->width));
    const Doubles *g = (const Doubles *)c->factors;
    for (int64_t first = 0; first < c->count; first += LANES, g += c->factor_count) {
        times_table(diagonals, c->factor_count, c->width, g, own);
        add_lanes(c, first, own, sums);
    }
}

/* A kernel whose coefficients are the matrix. Its tables are the count of the entries. */
void given_matrix(double *matrix, const double *coefficients, const double *constants,
                  const double *corners, const int *facet, const uint8_t *turn, void *tables)
{
    for (int entry = 0; entry < *(const int32_t *)tables; entry++)
        matrix[entry] += coefficients[entry];
}
