/* Classical AMS with k = 1 and 100 replicas, in scalar C: the baseline for jams' speed.
 *
 *   cc -O3 -march=native -ffast-math -DMODEL=DRIFT baseline.c -o baseline -lm
 *   ./baseline BETA RUNS
 *
 * MODEL is DRIFT, ALLEN_CAHN (gamma = 1, magnetization) or BICHANNEL (distance from A).
 * Each path is simulated to its end at birth. Only the states that set a new
 * maximum are kept, because a branching point is always one of them.
 */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define DRIFT 1
#define ALLEN_CAHN 2
#define BICHANNEL 3
#define REPLICAS 100
#define RUNGS 1024
#define BATCH 256

typedef struct { double x, y; } Point;

/* Wyrand, a generator by Wang Yi. */
static uint64_t counter = 2016;
static inline uint64_t random_bits(void) {
  counter += 0xa0761d6478bd642f;
  __uint128_t product = (__uint128_t)counter * (counter ^ 0xe7037ed1a0b428db);
  return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

/* Marsaglia's polar method, a batch at a time. */
static double kicks[BATCH], kick_size;
static int kicks_left;
static void draw_kicks(void) {
  while (kicks_left < BATCH) {
    double a = (int64_t)random_bits() * 0x1p-63, b = (int64_t)random_bits() * 0x1p-63;
    double square = a * a + b * b;
    if (square >= 1) continue;
    double scale = kick_size * sqrt(-2 * log(square) / square);
    kicks[kicks_left++] = scale * a;
    kicks[kicks_left++] = scale * b;
  }
}
static inline double kick(void) {
  if (kicks_left == 0) draw_kicks();
  return kicks[--kicks_left];
}

static inline bool near(Point p, double x, double y) {
  return (p.x - x) * (p.x - x) + (p.y - y) * (p.y - y) < 0.05 * 0.05;
}

#if MODEL == DRIFT
static const double dt = 0.1, z_max = 1.9;
static const Point start = {1, 0};
static inline Point move(Point p) { return (Point){p.x - dt + kick(), 0}; }
static inline double level(Point p) { return p.x; }
static inline bool in_a(Point p) { return p.x < 0.1; }
static inline bool in_b(Point p) { return p.x > 1.9; }
#elif MODEL == ALLEN_CAHN
static const double dt = 0.05, z_max = 0.9;
static const Point start = {-0.9, -0.9};
static inline double site(double own, double other) {
  return own + dt * (own * (1 - own * own) / 2 + 2 * (other - own)) + kick();
}
static inline Point move(Point p) { return (Point){site(p.x, p.y), site(p.y, p.x)}; }
static inline double level(Point p) { return (p.x + p.y) / 2; }
static inline bool in_a(Point p) { return near(p, -1, -1); }
static inline bool in_b(Point p) { return near(p, 1, 1); }
#elif MODEL == BICHANNEL
static const double dt = 0.05, z_max = 1.9;
static const Point start = {-0.9, 0};
static inline Point move(Point p) {
  static const struct { double height, x, y; } bumps[] = {
      {3, 0, 1. / 3}, {-3, 0, 5. / 3}, {-5, 1, 0}, {-5, -1, 0}};
  double rise = p.y - 1. / 3;
  Point force = {-0.8 * p.x * p.x * p.x, -0.8 * rise * rise * rise};
  for (int i = 0; i < 4; i++) {
    double dx = p.x - bumps[i].x, dy = p.y - bumps[i].y;
    double push = 2 * bumps[i].height * exp(-dx * dx - dy * dy);
    force.x += push * dx;
    force.y += push * dy;
  }
  return (Point){p.x + dt * force.x + kick(), p.y + dt * force.y + kick()};
}
static inline double level(Point p) { return sqrt((p.x + 1) * (p.x + 1) + p.y * p.y); }
static inline bool in_a(Point p) { return near(p, -1, 0); }
static inline bool in_b(Point p) { return near(p, 1, 0); }
#endif

typedef struct { Point point; double level; } Rung;
static struct { Rung ladder[RUNGS]; bool in_b; } replicas[REPLICAS];
static double maximum[REPLICAS];
static long long n_steps;

static void grow(int slot, Rung from) {
  Rung *ladder = replicas[slot].ladder, *top = ladder;
  Point p = from.point;
  *top = from;
  for (; !in_a(p) && !in_b(p); n_steps++) {
    p = move(p);
    double z = level(p);
    if (z > top->level) {
      if (++top == ladder + RUNGS) {
        fprintf(stderr, "a path set more than %d records\n", RUNGS);
        exit(EXIT_FAILURE);
      }
      *top = (Rung){p, z};
    }
  }
  maximum[slot] = top->level;
  replicas[slot].in_b = in_b(p);
}

static double one_run(void) {
  for (int slot = 0; slot < REPLICAS; slot++) grow(slot, (Rung){start, level(start)});
  for (double weight = 1.0 / REPLICAS;;) {
    double z = maximum[0];
    for (int slot = 0; slot < REPLICAS; slot++) z = fmin(z, maximum[slot]);
    if (z > z_max) {
      int n_in_b = 0;
      for (int slot = 0; slot < REPLICAS; slot++) n_in_b += replicas[slot].in_b;
      return weight * n_in_b;
    }

    int retired[REPLICAS], n_retired = 0;
    bool is_retired[REPLICAS] = {false};
    for (int slot = 0; slot < REPLICAS; slot++)
      if (maximum[slot] == z) is_retired[retired[n_retired++] = slot] = true;
    if (n_retired == REPLICAS) return 0;
    weight *= 1 - (double)n_retired / REPLICAS;

    while (n_retired > 0) {
      int parent = (__uint128_t)random_bits() * REPLICAS >> 64;
      if (is_retired[parent]) continue;
      const Rung *crossing = replicas[parent].ladder;
      while (crossing->level <= z) crossing++;
      grow(retired[--n_retired], *crossing);
    }
  }
}

int main(int argc, char **argv) {
  if (argc != 3) {
    fputs("expected two arguments: BETA RUNS\n", stderr);
    return EXIT_FAILURE;
  }
  kick_size = sqrt(2 * dt / strtod(argv[1], NULL));
  int n_runs = atoi(argv[2]);
  double total = 0, total_of_squares = 0;
  clock_t began = clock();
  for (int run = 0; run < n_runs; run++) {
    double p = one_run();
    total += p;
    total_of_squares += p * p;
  }
  printf("{\"seconds\": %g, \"steps\": %lld, \"mean\": %g, \"std_error\": %g}\n",
         (double)(clock() - began) / CLOCKS_PER_SEC, n_steps, total / n_runs,
         sqrt(total_of_squares - total * total / n_runs) / n_runs);
  return EXIT_SUCCESS;
}
