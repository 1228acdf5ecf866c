/* Runs one FFCx kernel over the entities of an integral, for each sample of a batch. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void kernel_t(double *tensor, const double *w, const double *constants, const double *coordinates,
                      const int *facets, const uint8_t *permutations, void *custom);

/* Entry j of the kernel's w, for sample s and entity e, is
 *     sources[j][s * strides[j] + steps[j] * gather[e * width + j]].
 * Entry i of the element tensor is added to out[s * out_stride + scatter[e * size + i]], unless that index
 * is negative. Without `scatter`, the tensors are stored one after another. Returns 0 on success. */
int batch_loop(uintptr_t kernel, int64_t samples, int64_t entities,
               int width, const uintptr_t *sources, const int64_t *strides, const int64_t *steps,
               const int32_t *gather, const double *constants,
               int nodes, const double *x, const int32_t *geometry,
               int sides, const int32_t *facets, const uint8_t *permutations,
               int size, const int32_t *scatter, double *out, int64_t out_stride)
{
    double *w = malloc(sizeof(double) * (width + 3 * nodes + size));
    if (!w)
        return 1;
    double *coordinates = w + width, *tensor = coordinates + 3 * nodes;
    for (int64_t s = 0; s < samples; s++, out += out_stride) {
        for (int64_t e = 0; e < entities; e++) {
            for (int j = 0; j < width; j++)
                w[j] = ((const double *)sources[j])[s * strides[j] + steps[j] * gather[e * width + j]];
            for (int j = 0; j < nodes; j++)
                memcpy(coordinates + 3 * j, x + 3 * (int64_t)geometry[e * nodes + j], 3 * sizeof(double));
            ((kernel_t *)kernel)(scatter ? memset(tensor, 0, sizeof(double) * size) : out + e * size, w,
                                 constants, coordinates, facets + e * sides, permutations + e * sides, NULL);
            for (int i = 0; scatter && i < size; i++)
                if (scatter[e * size + i] >= 0)
                    out[scatter[e * size + i]] += tensor[i];
        }
    }
    free(w);
    return 0;
}
