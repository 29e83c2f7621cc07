/* Included in each compiled form. The C library's pow is most of the cost of a polynomial load.
   A whole or half exponent needs only a few products, which err no more than the base's own
   rounding does. It is tested at run time, so that another exponent compiles nothing. */

static inline double goalfem_pow(double base, double exponent)
{
    const double halves = 2 * __builtin_fabs(exponent);
    if (!(halves <= 256) || halves != (int)halves)
        return __builtin_pow(base, exponent);
    double power = (int)halves & 1 ? __builtin_sqrt(base) : 1;
    for (int bits = (int)halves >> 1; bits; bits >>= 1, base *= base)
        if (bits & 1)
            power *= base;
    return exponent < 0 ? 1 / power : power;
}

#define pow(base, exponent) goalfem_pow(base, exponent)
