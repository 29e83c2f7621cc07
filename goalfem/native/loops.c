#include <math.h>
#include <string.h>

typedef double Doubles __attribute__((vector_size(LANES * sizeof(double)), aligned(8), may_alias));

static inline void put_in_order(int32_t *a, int32_t *b)
{
    const int32_t low = *a < *b ? *a : *b, high = *a < *b ? *b : *a;
    *a = low, *b = high;
}

/* Number the sets of vertices that the cells have, as the cells come to them. Each of the `sets`
   has `size` corners, up to three, which may repeat. `latest` starts as -1 for each vertex. It and
   `earlier` chain the sets by their highest vertex. Gives how many there are, their sorted
   `vertices` (number, size), and the `numbers` (cell, set). */
int32_t number_sets(const int32_t *cells, int64_t cell_count, int corner_count,
                    const int32_t *sets, int set_count, int size, int32_t *latest,
                    int32_t *earlier, int32_t *vertices, int32_t *numbers)
{
    const int middle = size / 2, last = size - 1;
    int32_t count = 0;
    for (int64_t cell = 0; cell < cell_count; cell++, cells += corner_count)
        for (const int32_t *set = sets; set < sets + set_count * size; set += size) {
            int32_t a = cells[set[0]], b = cells[set[middle]], c = cells[set[last]];
            put_in_order(&a, &b), put_in_order(&b, &c), put_in_order(&a, &b);
            b = a == b ? c : b; /* of two vertices, it is always the higher that repeats */
            int64_t number = latest[c];
            while (number >= 0 &&
                   (vertices[size * number] != a || vertices[size * number + middle] != b))
                number = earlier[number];
            if (number < 0) {
                number = count++;
                int32_t *own = vertices + size * number;
                own[0] = a, own[middle] = b, own[last] = c;
                earlier[number] = latest[c], latest[c] = number;
            }
            *numbers++ = number;
        }
    return count;
}

/* NumPy's `take` would first copy the entries as wider numbers. */
void renumber(int32_t *entries, int64_t count, const int32_t *numbers)
{
    for (int64_t i = 0; i < count; i++)
        entries[i] = numbers[entries[i]];
}

static inline __attribute__((always_inline)) void
multiply(const double *matrices, const int16_t *kinds, const double *blocks, const int64_t *sources,
         int64_t count, const int height, const int width, double *products)
{
    const int padded = (height + LANES - 1) / LANES * LANES;
    for (int64_t i = 0; i < count; i++, products += height * width) {
        const double *matrix = matrices + (int64_t)kinds[i] * height * padded;
        const double *block = blocks + sources[i] * height * width;
        for (int k = 0; k < width; k++)
            for (int first = 0; first < height; first += LANES) {
                Doubles sums = {0};
                for (int l = 0; l < height; l++)
                    sums += *(const Doubles *)(matrix + l * padded + first) * block[l * width + k];
#pragma GCC unroll 8
                for (int j = 0; j < LANES; j++)
                    if (first + j < height)
                        products[(first + j) * width + k] = sums[j];
            }
    }
}

/* For each i, matrices[kinds[i]] times blocks[sources[i]], which is (height, width). A matrix is
   stored by columns, which are padded to whole LANES. */
void multiply_blocks(const double *matrices, const int16_t *kinds, const double *blocks,
                     const int64_t *sources, int64_t count, int height, int width, double *products)
{
    if (height == 3) /* linear functions on triangles, whose loops are best unrolled */
        multiply(matrices, kinds, blocks, sources, count, 3, width, products);
    else
        multiply(matrices, kinds, blocks, sources, count, height, width, products);
}

/* Row i has values[value_rows[i]] in the columns[column_rows[i]]; both tables are `width` wide.
   Only the columns from `first` to `stop` are kept, counted from `first`; and no zeros. */
void pick_rows(const double *values, const int32_t *value_rows, const int64_t *columns,
               const int32_t *column_rows, int32_t size, int width, int64_t first, int64_t stop,
               Rows *picked)
{
    int64_t count = picked->starts[0] = 0;
    for (int32_t i = 0; i < size; picked->starts[++i] = count)
        for (int j = 0; j < width; j++) {
            const double value = values[(int64_t)value_rows[i] * width + j];
            const int64_t column = columns[(int64_t)column_rows[i] * width + j];
            if (value == 0 || column < first || column >= stop)
                continue;
            int64_t at = count++;
            for (; at > picked->starts[i] && picked->columns[at - 1] > column - first; at--) {
                picked->columns[at] = picked->columns[at - 1];
                picked->values[at] = picked->values[at - 1];
            }
            picked->columns[at] = column - first, picked->values[at] = value;
        }
}

static void cell_matrix(const Form *form, int64_t cell, double *matrix)
{
    const int width = form->width;
    const uint8_t no_turn = 0;
    double corners[3 * form->node_count], least = INFINITY;
    for (int node = 0; node < form->node_count; node++) {
        const int64_t point = form->nodes[cell * form->node_count + node];
        memcpy(corners + 3 * node, form->points + 3 * point, 3 * sizeof(double));
    }
    memset(matrix, 0, width * width * sizeof(double));
    for (const Integral *i = form->integrals; i < form->integrals + form->integral_count; i++)
        if (i->rows[cell] >= 0)
            i->kernel(matrix, i->coefficients + i->rows[cell] * i->row_length, form->constants,
                      corners, &i->facet, &no_turn, i->tables);
    if (!form->noise)
        return;
    for (int i = 0; i < width; i++)
        least = fabs(matrix[i * width + i]) < least ? fabs(matrix[i * width + i]) : least;
    least *= form->noise;
    for (int entry = 0; entry < width * width; entry++)
        matrix[entry] = fabs(matrix[entry]) < least ? 0 : matrix[entry];
}

void cell_matrices(const Form *form, const int64_t *cells, int64_t count, double *matrices)
{
    for (int64_t i = 0; i < count; i++)
        cell_matrix(form, cells[i], matrices + i * form->width * form->width);
}

enum { AHEAD = 4 }; /* nodes; their rows are fetched in the time that so many take */

typedef int32_t Lanes __attribute__((vector_size(LANES * sizeof(int32_t))));

/* Move these nodes' entries out of the dense `rows`, in order. There is room for LANES more
   nodes. Rows are short, so counting the lower ones without branches is the quickest sort. */
static inline void put_sorted(const int32_t *nodes, int count, const int block, double *rows,
                              int32_t *sorted, double *values)
{
    for (int first = 0; first < count; first += LANES) {
        Lanes some, lower = {0};
        memcpy(&some, nodes + first, sizeof some);
        for (int k = 0; k < count; k++)
            lower -= some > nodes[k]; /* true is -1 */
        for (int k = 0; k < LANES && first + k < count; k++) {
            double *entry = rows + (int64_t)some[k] * block * block;
            for (int i = 0; i < block; i++)
                for (int j = 0; j < block; j++, entry++) {
                    const int64_t at = ((int64_t)i * count + lower[k]) * block + j;
                    sorted[at] = some[k] * block + j, values[at] = *entry, *entry = 0;
                }
        }
    }
}

static inline __attribute__((always_inline)) void
sum_blocks(const Form *form, const int block, const uint8_t *left_out, int32_t cell_count,
           int32_t size, const Terms *terms, Rows *sum, int32_t *work, double *rows, double *pool)
{
    const int32_t width = form->width, span = width / block, *unknowns = form->unknowns;
    const int keeps_zeros = !form->noise;
    int32_t *first = work, *seen_in = first + size, *nodes = seen_in + size;
    int32_t *slots = nodes + size + LANES;
    int32_t *rows_left = slots + cell_count, *free_slots = rows_left + cell_count;
    int32_t *next = free_slots + cell_count, slot_count = 0, free_count = 0;

    /* Chain the places at which each node stands in the cells. */
    for (int32_t cell = cell_count - 1; cell >= 0; cell--)
        for (int32_t place = cell * span; !left_out[cell] && place < (cell + 1) * span; place++) {
            const int32_t node = unknowns[place * block] / block;
            next[place] = first[node], first[node] = place;
        }

    int64_t term = sum->starts[0] = 0;
    for (int32_t own = 0; own < size / block; own++) {
        int32_t count = 1, kept = 1;
        nodes[0] = seen_in[own] = own;
        /* Wide matrices leave the processor's cache while they wait. */
        int32_t ahead = width > LANES && own + AHEAD < size / block ? first[own + AHEAD] : -1;
        for (; ahead >= 0; ahead = next[ahead]) {
            const int64_t slot = slots[ahead / span], row = slot * width + ahead % span * block;
            for (int k = 0; slot >= 0 && k < block * width + LANES - 1; k += LANES)
                __builtin_prefetch(pool + row * width + k);
            __builtin_prefetch(unknowns + ahead / span * width);
        }
        for (int32_t place = first[own]; place >= 0; place = next[place]) {
            const int32_t cell = place / span, *others = unknowns + cell * width;
            if (slots[cell] < 0) {
                slots[cell] = free_count ? free_slots[--free_count] : slot_count++;
                rows_left[cell] = span;
                cell_matrix(form, cell, pool + (int64_t)slots[cell] * width * width);
            }
            const double *entries =
                pool + ((int64_t)slots[cell] * width + place % span * block) * width;
            for (int k = 0; k < width; k += block) {
                const int32_t node = nodes[count] = (uint32_t)others[k] / block;
                count += seen_in[node] != own, seen_in[node] = own;
                for (int i = 0; i < block; i++)
                    for (int j = 0; j < block; j++)
                        rows[((int64_t)node * block + i) * block + j] += entries[i * width + k + j];
            }
            if (!--rows_left[cell])
                free_slots[free_count++] = slots[cell];
        }
        for (; term < terms->count && terms->rows[term] / block == own; term++) {
            const int64_t i = terms->rows[term] % block, j = terms->columns[term] % block;
            const int32_t node = nodes[count] = terms->columns[term] / block;
            count += seen_in[node] != own, seen_in[node] = own;
            rows[((int64_t)node * block + i) * block + j] += terms->values[term];
        }
        for (int k = 1; k < count; k++) {
            nodes[kept] = nodes[k];
            kept += keeps_zeros || rows[nodes[k]] != 0;
        }
        int64_t *starts = sum->starts + own * block;
        put_sorted(nodes, kept, block, rows, sum->columns + *starts, sum->values + *starts);
        for (int i = 0; i < block; i++)
            starts[i + 1] = starts[i] + kept * block;
    }
}

/* The sum of `terms` and of the matrices of the cells that are not left out, node by node.

   A cell's matrix is computed for its first row, and stays in the `pool` until its last, so little
   of the pool is ever written. `rows` starts as zeros, for all of a node's rows; and `work` as -1,
   with room for the arrays that are cut from it. The diagonal is always kept, and with no `noise`
   all zeros are. Only a form without blocks may have noise. */
void sum_matrices(const Form *form, const uint8_t *left_out, int32_t cell_count, int32_t size,
                  const Terms *terms, Rows *sum, int32_t *work, double *rows, double *pool)
{
    /* The compiler unrolls the loops over a block whose size it knows. */
    if (form->block == 1)
        sum_blocks(form, 1, left_out, cell_count, size, terms, sum, work, rows, pool);
    else if (form->block == 3)
        sum_blocks(form, 3, left_out, cell_count, size, terms, sum, work, rows, pool);
    else
        sum_blocks(form, form->block, left_out, cell_count, size, terms, sum, work, rows, pool);
}

/* For each point, the simplex of its group that it lies deepest in. A group's simplices run from
   its entry of `starts` to the next. Their `inverses` (size, size) give barycentric coordinates. */
void find_holders(const double *points, const int64_t *groups, int64_t count, int size,
                  const double *inverses, const int64_t *starts, int64_t *holders)
{
    for (int64_t i = 0; i < count; i++, points += size) {
        const int64_t first = starts[groups[i]], length = starts[groups[i] + 1] - first;
        /* The last point's simplex is the likeliest. */
        const int64_t likely = i && groups[i] == groups[i - 1] ? holders[i - 1] - first : 0;
        double deepest = -1e300;
        holders[i] = first;
        for (int64_t k = 0; k < length && deepest < -1e-12; k++) {
            const int64_t simplex = first + (likely + k) % length;
            const double *row = inverses + simplex * size * size;
            double depth = 1;
            for (int j = 0; j < size && depth > deepest; j++, row += size) {
                double sum = 0;
                for (int l = 0; l < size; l++)
                    sum += row[l] * points[l];
                depth = sum < depth ? sum : depth;
            }
            if (depth > deepest)
                deepest = depth, holders[i] = simplex;
        }
    }
}
