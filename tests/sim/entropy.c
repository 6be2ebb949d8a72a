// Preloaded into a run's process, so that all its random numbers follow from the seed: those of `rand`, and those
// that order Rust's hash maps and tokio's `select!`.
#include <stdlib.h>
#include <sys/types.h>

ssize_t getrandom(void *buffer, size_t length, unsigned int flags) {
  static int is_seeded;
  (void)flags;
  if (!is_seeded) {
    srand48(atol(getenv("HOMEWARD_SIMULATES")));
    is_seeded = 1;
  }
  for (size_t at = 0; at < length; at++) {
    ((unsigned char *)buffer)[at] = mrand48() >> 24;
  }
  return length;
}
