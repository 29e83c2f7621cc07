/* Sums and copies for which NumPy would make temporary arrays.
   This file is compiled after loops.c, as one with it. */

/* Share out a value for each node among the corners of its cell, by the `hats` (node, corner). */
void share_by_hats(const double *values, const int32_t *cells, const int16_t *nodes, int64_t count,
                   const double *hats, const int32_t *vertices, int corners, double *sums)
{
    for (int64_t i = 0; i < count; i++)
        for (int k = 0; k < corners; k++)
            sums[vertices[(int64_t)cells[i] * corners + k]] +=
                hats[nodes[i] * corners + k] * values[i];
}

/* Add each cell's value to the sums of all its `places` (cell, width). */
void add_at(const double *values, int64_t count, const int32_t *places, int width, double *sums)
{
    for (int64_t i = 0; i < count; i++)
        for (int k = 0; k < width; k++)
            sums[*places++] += values[i];
}

/* For each cell the sum of the values at its `places` (cell, width). */
void sum_at(const double *values, const int32_t *places, int64_t count, int width, double *sums)
{
    for (int64_t i = 0; i < count; i++) {
        double sum = 0;
        for (int k = 0; k < width; k++)
            sum += values[*places++];
        sums[i] = sum;
    }
}

/* The points (cell, point, axis) that have these barycentric `weights`, which all cells may share.
   Counting from the nearest corner keeps a coordinate exact that is constant on a facet. */
void place_points(const double *corners, const double *weights, int is_shared, int64_t cell_count,
                  int64_t count, int dim, double *points)
{
    for (int64_t cell = 0; cell < cell_count; cell++, corners += (dim + 1) * dim)
        for (int64_t point = 0; point < count; point++) {
            const double *own = weights + (is_shared ? point : cell * count + point) * (dim + 1);
            int nearest = 0;
            for (int k = 1; k <= dim; k++)
                nearest = own[k] > own[nearest] ? k : nearest;
            for (int x = 0; x < dim; x++) {
                double sum = 0;
                for (int k = 0; k <= dim; k++)
                    sum += own[k] * (corners[k * dim + x] - corners[nearest * dim + x]);
                *points++ = corners[nearest * dim + x] + sum;
            }
        }
}

/* Copy each value to its place, if that is below `size`. */
void put_at(const double *values, const int32_t *places, int64_t count, int32_t size, double *all)
{
    for (int64_t i = 0; i < count; i++)
        if (places[i] < size)
            all[places[i]] = values[i];
}

/* Each child's corners: those `nodes` (parent, width) of its parent that its kind lists. */
void pick_corners(const int32_t *nodes, int width, const int64_t *parents, const int32_t *lists,
                  const int16_t *kinds, int64_t count, int corner_count, int32_t *corners)
{
    for (int64_t i = 0; i < count; i++)
        for (int k = 0; k < corner_count; k++)
            *corners++ = nodes[parents[i] * width + lists[kinds[i] * corner_count + k]];
}

/* For each of the first `size` unknowns that is among the `places` (cell, width), in their order:
   itself, the last cell that has it, and its node there. `cells` starts as -1. Gives how many. */
int32_t find_cells(const int32_t *places, int32_t count, int width, int32_t size, int32_t *unknowns,
                   int32_t *cells, int16_t *nodes)
{
    for (int32_t cell = 0; cell < count; cell++)
        for (int node = 0; node < width; node++, places++)
            if (*places < size)
                cells[*places] = cell, nodes[*places] = node;
    int32_t found = 0;
    for (int32_t i = 0; i < size; i++)
        if (cells[i] >= 0)
            unknowns[found] = i, cells[found] = cells[i], nodes[found++] = nodes[i];
    return found;
}

#define SUM_OF(name, term)                                                                         \
    double name(const double *a, const double *b, int64_t count)                                   \
    {                                                                                              \
        double sums[LANES] = {0}, sum = 0;                                                         \
        for (; count >= LANES; count -= LANES, a += LANES, b += LANES)                             \
            for (int k = 0; k < LANES; k++)                                                        \
                sums[k] += term;                                                                   \
        for (int k = 0; k < LANES; k++)                                                            \
            sum += sums[k] + (k < count ? term : 0);                                               \
        return sum;                                                                                \
    }

SUM_OF(squared_products, (a[k] * b[k]) * (a[k] * b[k]))
SUM_OF(squared_quotients, (a[k] / b[k]) * (a[k] / b[k]))
SUM_OF(absolute_products, fabs(a[k] * b[k]))
