/* A queue with a finite waiting room, as a stand-alone program that knows nothing of qso.
 *
 *     plant INPUT OUTPUT SEED CUSTOMERS
 *
 * INPUT holds the service rate. OUTPUT gets the mean time in the system and the fraction turned away.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define ARRIVAL_RATE 3.0
#define PLACES 10

static double exponential(uint64_t *state, double rate) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return -log(((*state >> 11) + 0.5) / 9007199254740992.0) / rate;
}

int main(int argc, char **argv) {
    double rate;
    FILE *file = argc == 5 ? fopen(argv[1], "r") : NULL;
    if (!file || fscanf(file, "%lf", &rate) != 1 || rate <= 0) {
        fprintf(stderr, "usage: plant INPUT OUTPUT SEED CUSTOMERS, with a positive rate in INPUT\n");
        return 2;
    }
    fclose(file);

    uint64_t state = strtoull(argv[3], NULL, 10);
    long customers = atol(argv[4]), served = 0;
    double now = 0, last = 0, total = 0, leaves[PLACES] = {0};
    for (long i = 0; i < customers; i++) {
        /* Both are drawn for everyone, so that each rate meets the same customers. */
        now += exponential(&state, ARRIVAL_RATE);
        double service = exponential(&state, rate);
        if (leaves[served % PLACES] > now) continue; /* the room is full */
        last = leaves[served++ % PLACES] = fmax(now, last) + service;
        total += last - now;
    }

    if (!(file = fopen(argv[2], "w"))) return 1;
    fprintf(file, "%.17g\n%.17g\n", total / served, 1 - (double)served / customers);
    return fclose(file);
}
